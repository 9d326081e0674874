"""A whole `irsctl beam` through the AVR image. The room sees only the shift registers' pins."""

from functools import partial

import pytest

from tests.bench.benches import bench_file, edit, emulated
from tests.firmware_proto.targets import SMALL, UNEVEN, OnSerialPort


@pytest.mark.parametrize(("board", "budget"), [(SMALL, 512), (UNEVEN, 320)], ids=["1-bit", "2-bit"])
def test_beam_ends_within_1_db_of_the_optimum(built, cli, board, budget):
    surface = {"rows": board.rows, "columns": board.columns, "bits": board.bits, "settle_s": 0}
    with emulated(bench_file(surface=surface, room={"seed": 7}), board="irsctl") as emulation:
        room, bypassed = emulation.room, emulation.emulators["surfaces.panel"]
        with OnSerialPort(built("avr", board), board, partial(room.latch, "panel")) as chip:
            edit("bench.toml", bypassed.port, chip.port)
            assert room.true_shortfall_db("user1") > 6
            result = cli("beam", "--target", "user1", "--budget", budget, "--seed", 0, "--json").json
        assert room.true_shortfall_db("user1") < 1
    assert room.patterns[0].tolist() == result["states"]["panel"]
    assert bypassed.bytes_received == 0
