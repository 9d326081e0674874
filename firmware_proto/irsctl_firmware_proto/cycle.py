"""The cycle of patterns that a board plays in a burst, as the specification defines it.

Every fifth slot is a pilot. The others are the rows of a Sylvester-Hadamard matrix in shuffled order. Each
control line follows one column of that matrix, inverted where a fixed pseudo-random mask has a one:

    bit b of element n in a slot = parity(rows[slot] & columns[b, n]) XOR bit b of mask[n]

with b = 0 the most significant bit. The design is an orthogonal array of strength two: in one cycle, any two
elements show every pair of states equally often. Least squares is therefore one Walsh-Hadamard transform.
The columns are also those of a fold-over design (Box and Wilson, 1951), in which a product of two elements'
gains, as mutual coupling causes, is orthogonal to every single gain.

This is a released format: boards in the field play it, and recordings hold it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from irsctl_firmware_proto import messages

MAX_BITS = 2
PILOT_SPACING = 5  # slots from one pilot to the next; slot 0 is the first
PILOT_COUNT = 4  # pilot patterns, played in turn, because a single one may fade
NO_ROW = NO_PILOT = -1

_MIN_BLOCK_BITS = 6  # a smaller block would leave too few slots to tell a burst from noise
_SHUFFLE_ROUNDS = 6  # the fewest that mix as well as a random permutation does, at every size
# Seeds whose patterns differ even on two elements, hardly correlate, and form no beam on square panels.
_MASK_SEED = 0x2008
_PILOT_SEEDS = (0xE054, 0x26E8, 0x9B9B, 0x84BC)
_DENSE_LIMIT = 2**30  # states that `Cycle.states` returns at once, at one byte each
_DENSE_CHUNK = 2**20  # states computed in one step, which bounds the temporary arrays


@dataclass(frozen=True, eq=False)
class Cycle:
    """The structure of one cycle. Elements are in the order of the wire, and the arrays are read-only."""

    bits: int
    order: int  # of the Hadamard matrix; each of its rows is played once
    rows: NDArray[np.int32]  # (slots,) the Hadamard row of each slot, or NO_ROW in a pilot slot
    pilots: NDArray[np.int32]  # (slots,) the number of the slot's pilot pattern, or NO_PILOT
    columns: NDArray[np.int32]  # (bits, elements) the Hadamard column of each control line; never 0
    mask: NDArray[np.uint8]  # (elements,) the states in the slot that plays row 0
    pilot_states: NDArray[np.uint8]  # (PILOT_COUNT, elements)

    @property
    def slots(self) -> int:
        return len(self.rows)

    @property
    def elements(self) -> int:
        return len(self.mask)

    def states(self, slots: NDArray[np.integer] | None = None) -> NDArray[np.uint8]:
        """Return the (slots, elements) patterns of the whole cycle, or of the given slots, which wrap."""
        chosen = np.arange(self.slots) if slots is None else np.asarray(slots) % self.slots
        if len(chosen) * self.elements > _DENSE_LIMIT:
            raise ValueError(
                f"{len(chosen):,} patterns of {self.elements:,} elements exceed the {_DENSE_LIMIT:,} states "
                "that are listed at once. Use a smaller surface, or ask for fewer slots."
            )
        states = np.empty((len(chosen), self.elements), np.uint8)
        step = max(1, _DENSE_CHUNK // self.elements)
        for start in range(0, len(chosen), step):
            rows = self.rows[chosen[start : start + step], None]
            flips = np.zeros((len(rows), self.elements), np.uint8)
            for line in self.columns:
                flips = flips << 1 | np.bitwise_count(rows & line) & 1
            states[start : start + step] = flips ^ self.mask
        pilots = self.pilots[chosen]
        states[pilots != NO_PILOT] = self.pilot_states[pilots[pilots != NO_PILOT]]
        return states


@lru_cache(maxsize=8)
def burst_cycle(elements: int, bits: int) -> Cycle:
    """Return the cycle that a board with this many elements plays."""
    if not 1 <= bits <= MAX_BITS:
        raise ValueError(f"bits is {bits}, but bursts are defined for 1 or 2 bits an element. Give 1 or 2.")
    most = 8 * messages.MAX_PATTERN_BYTES // bits
    if not 1 <= elements <= most:
        raise ValueError(
            f"One board plays bursts on 1 to {most:,} elements of {bits} bit(s), not {elements:,}."
        )
    block_bits = max(_MIN_BLOCK_BITS, (int(elements) - 1).bit_length())
    order = 1 << (block_bits + bits)
    slot = np.arange(order // (PILOT_SPACING - 1) * PILOT_SPACING, dtype=np.int32)
    is_pilot = slot % PILOT_SPACING == 0
    rows = np.full_like(slot, NO_ROW)
    rows[~is_pilot] = _shuffled_rows(block_bits + bits)
    pilots = np.where(is_pilot, slot // PILOT_SPACING % PILOT_COUNT, NO_PILOT)
    columns = _columns(elements, bits, block_bits)
    mask = _random_states(_MASK_SEED, elements, bits)
    pilot_states = np.array([_random_states(seed, elements, bits) for seed in _PILOT_SEEDS])
    for array in (rows, pilots, columns, mask, pilot_states):
        array.setflags(write=False)
    return Cycle(bits, order, rows, pilots, columns, mask, pilot_states)


def _shuffled_rows(width: int) -> NDArray[np.int32]:
    """Return a permutation of the numbers of `width` bits.

    It is far from linear, because a linear one would turn a delayed cycle into a cycle of another channel.
    """
    row = np.arange(1 << width, dtype=np.int32)
    for _ in range(_SHUFFLE_ROUNDS):
        row = (5 * row + 1) % (1 << width)
        row ^= row >> (width // 2)
    return row


def _columns(elements: int, bits: int, block_bits: int) -> NDArray[np.int32]:
    """Return the (bits, elements) Hadamard columns of the control lines.

    The second line takes the element's number times x, modulo the binary polynomial x^m + x + 1. Neither x
    nor x + 1 divides it, so the columns of both lines, and their sums, are all distinct.
    """
    block = 1 << block_bits
    element = np.arange(elements, dtype=np.int32)
    times_x = (element << 1) ^ (element >> (block_bits - 1)) * (block | 0b11)
    return np.array([block | element, 2 * block | times_x][:bits], np.int32)


def _random_states(seed: int, elements: int, bits: int) -> NDArray[np.uint8]:
    """Return a pattern filled, last byte first, by a two-byte xorshift generator (Marsaglia, 2003)."""
    older, newer = divmod(seed, 256)
    packed = bytearray()
    for _ in range(messages.pattern_bytes(elements, bits)):
        mixed = (older ^ older << 5) & 0xFF
        older, newer = newer, newer ^ newer >> 2 ^ mixed ^ mixed >> 1
        packed.append(newer)
    return messages.unpack(bytes(packed[::-1]), elements, bits)
