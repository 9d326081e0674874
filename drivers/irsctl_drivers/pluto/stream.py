"""The kernel buffers through which a Pluto's samples arrive."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.pluto.library import import_iio, unless_refused

Counts = NDArray[np.int16]  # (samples, channels, 2): I and Q as the converter gives them

_DEFAULT_BUFFERS = 4  # iiod cannot tell its count, so this is the one that is put back
_MAX_BLOCK_BYTES = 2**24  # the kernel's default limit
# One block can have no gap. Several arrive sooner, which is worth a look at the overflow flag from here on.
_SHORTEST_SPLIT_S = 0.1
_DMA_STATUS, _OVERFLOW, _CLEAR = 0x80000088, 0x4, 0x6  # a register of the ADC core, and its bits


class Overflow(Exception):
    """The converter had samples that no block took. The connection is sound."""


class Stream:
    """Opens libiio buffers on `adc`, the device cf-ad9361-lpc. A failure is an OSError or an Overflow."""

    def __init__(self) -> None:
        self.count_changed = False
        self._buffer: Any = None
        self._queued = _DEFAULT_BUFFERS  # the count of kernel buffers, as far as it is known
        self._overflow_seen = False

    def fresh_block(self, adc: Any, channels: Sequence[int], samples: int) -> Counts:
        """Return one block. The overflow between two of them is expected, and harms neither."""
        if self._buffer is None:
            stale = 1 if self._set_count(adc, 1) else max(self._queued, _DEFAULT_BUFFERS)
            self._open(adc, channels, samples)
            self._queued = stale
        for _ in range(self._queued):  # these filled long ago, and have waited since
            self._buffer.refill()
        return self._next_block(len(channels), samples)

    def record(self, adc: Any, channels: Sequence[int], samples: int, duration_s: float) -> Counts:
        """Queue one kernel buffer for each block, so that none can be lost however slowly they are read.

        The kernel may silently grant fewer, which only the overflow flag shows. It is looked at between
        blocks, since the kernel clears it whenever it is handed one back. A slow link sets it too, without
        harm, once all are full. So after one overflow, captures take the fewest blocks, and none is read
        until the flag has shown that the last is filling.
        """
        self.close()
        blocks = math.ceil(4 * len(channels) * samples / _MAX_BLOCK_BYTES)
        if duration_s >= _SHORTEST_SPLIT_S and not self._overflow_seen:
            blocks = max(blocks, _DEFAULT_BUFFERS)  # one crosses USB while the next fills
        size = 4 * math.ceil(samples / blocks / 4)
        if not self._set_count(adc, blocks) and min(self._queued, _DEFAULT_BUFFERS) < blocks:
            raise OSError(f"it refused {blocks} kernel buffers")
        self._open(adc, channels, size)
        try:
            if blocks > 1:
                with unless_refused():
                    adc.reg_write(_DMA_STATUS, _CLEAR)  # of the idle time before, on a kernel that leaves it
            if blocks > 1 and self._overflow_seen:
                time.sleep(duration_s * (blocks - 0.75) / blocks)
                self._require_no_overflow(adc, "Restart it to free its memory, or capture for less time.")
            parts = [self._next_block(len(channels), size)]
            while len(parts) < blocks:
                if not self._overflow_seen:
                    self._require_no_overflow(adc, "Later captures are slower, and rule that out.")
                parts.append(self._next_block(len(channels), size))
            return np.concatenate(parts)[:samples]
        finally:
            self.close()

    def close(self) -> None:
        self._buffer = None

    def disconnect(self) -> None:
        self._buffer, self._queued = None, _DEFAULT_BUFFERS

    def restore(self, adc: Any) -> None:
        """Put back the count. With a single buffer, the next program would drop samples."""
        self.close()
        if self.count_changed and self._set_count(adc, _DEFAULT_BUFFERS):
            self.count_changed = False

    def _require_no_overflow(self, adc: Any, cure: str) -> None:
        with unless_refused():  # a kernel without debugfs shows no registers
            if adc.reg_read(_DMA_STATUS) & _OVERFLOW:
                self._overflow_seen = True
                raise Overflow(f"reported an overflow, so its capture may have a gap. {cure}")

    def _set_count(self, adc: Any, count: int) -> bool:
        self.count_changed = True
        with unless_refused():
            adc.set_kernel_buffers_count(count)
            self._queued = count
            return True
        return False

    def _open(self, adc: Any, channels: Sequence[int], samples: int) -> None:
        for index in range(4):
            if part := adc.find_channel(f"voltage{index}"):
                part.enabled = index // 2 in channels
        buffer_type = import_iio()[0].Buffer
        buffer_type._buffer = None  # its __del__ reads this, also after Ctrl-C has cut its __init__ short
        self._buffer = buffer_type(adc, samples)

    def _next_block(self, channels: int, samples: int) -> Counts:
        self._buffer.refill()
        counts = np.frombuffer(self._buffer.read(), dtype="<i2")
        if len(counts) != 2 * channels * samples:
            raise OSError(f"it sent {len(counts) // (2 * channels)} of {samples} samples")
        return counts.reshape(samples, channels, 2)
