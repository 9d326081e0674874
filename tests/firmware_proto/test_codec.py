import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from irsctl_firmware_proto.framing import Frame, Splitter, crc16, decode, encode, frame_splitter
from irsctl_firmware_proto.messages import Hello, check_shape, digest, pack, unpack
from tests.firmware_proto.fuzz import fuzz_decoder
from tests.firmware_proto.targets import VECTORS

BYTE = st.integers(0, 255)
FRAMES = st.builds(Frame, BYTE, BYTE, st.binary(max_size=58))


def test_the_checksums_have_their_catalogued_check_values():
    assert crc16(b"123456789") == 0xD64E
    assert digest(b"123456789").hex() == "cbf43926"


@pytest.mark.parametrize("vector", VECTORS["frames"])
def test_frame_vectors(vector):
    frame = Frame(vector["kind"], vector["sequence"], bytes.fromhex(vector["body"]))
    assert encode(frame).hex() == vector["wire"]
    assert decode(bytes.fromhex(vector["wire"])[:-1]) == frame


@pytest.mark.parametrize("vector", VECTORS["patterns"])
def test_pattern_vectors(vector):
    packed = pack(np.array(vector["states"], np.uint8), vector["bits"])
    assert (packed.hex(), digest(packed).hex()) == (vector["packed"], vector["digest"])
    assert unpack(packed, len(vector["states"]), vector["bits"]).tolist() == vector["states"]


@given(st.binary(max_size=200), st.lists(FRAMES, min_size=1, max_size=4), st.integers(1, 70))
def test_frames_after_noise_are_found_however_the_stream_is_cut(noise, frames, size):
    stream, splitter = noise + b"\0" + b"".join(map(encode, frames)), frame_splitter()
    pieces = [piece for at in range(0, len(stream), size) for piece in splitter.feed(stream[at : at + size])]
    assert [decode(piece) for piece in pieces[-len(frames) :]] == frames
    assert all(len(encode(frame)) <= 64 for frame in frames)


@given(st.binary(max_size=80))
def test_only_the_encoding_of_a_frame_decodes(data):
    frame = decode(data)
    assert frame is None or encode(frame) == data + b"\0"


def test_no_flipped_dropped_or_doubled_byte_yields_another_frame():
    frame = Frame(3, 9, bytes.fromhex("ff00") * 18)
    wire = encode(frame)
    for at, byte in enumerate(wire):
        for damage in [[], [byte, byte], *([byte ^ 1 << bit] for bit in range(8))]:
            pieces = frame_splitter().feed(wire[:at] + bytes(damage) + wire[at + 1 :] + b"\0")
            assert {decode(piece) for piece in pieces} <= {None, frame}


def test_an_endless_line_takes_no_memory_and_stays_too_long():
    splitter = Splitter(b"\n", 10)
    for _ in range(100):
        assert splitter.feed(b"x" * 4096) == []
    assert len(splitter.pending) == 11
    assert splitter.feed(b"\nok\n") == [b"x" * 11, b"ok"]


@given(st.integers(1, 8), st.binary(min_size=1, max_size=70))
def test_packing_round_trip(bits, data):
    states = np.frombuffer(data, np.uint8) >> (8 - bits)
    assert np.array_equal(unpack(pack(states, bits), len(states), bits), states)


def test_fuzzed_decoder():
    assert 4000 < fuzz_decoder(5000, seed=0)["sound frames"] < 5000


def test_what_the_protocol_cannot_carry_is_refused():
    with pytest.raises(ValueError, match="chunks"):
        encode(Frame(1, 1, bytes(59)))
    with pytest.raises(ValueError, match="several boards"):
        check_shape(256, 256, 2)
    with pytest.raises(ValueError, match="version 2"):
        Hello.from_bytes(b"\2" + Hello(16, 16, 1, 0, 1).to_bytes()[1:])
