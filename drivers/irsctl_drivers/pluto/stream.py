"""The kernel buffers through which a Pluto's samples arrive."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl_drivers.pluto.library import import_iio, unless_refused

Counts = NDArray[np.int16]  # (samples, channels, 2): I and Q as the converter gives them

_DEFAULT_BUFFERS = 4  # iiod cannot tell its count, so this is the one that is put back
_MAX_BLOCK_BYTES = 2**24  # the kernel's default limit


class Stream:
    """Opens libiio buffers on `adc`, the device cf-ad9361-lpc. Every failure is an OSError."""

    def __init__(self) -> None:
        self.count_changed = False
        self._buffer: Any = None
        self._queued = _DEFAULT_BUFFERS  # the count of kernel buffers, as far as it is known

    def fresh_block(self, adc: Any, channels: Sequence[int], samples: int) -> Counts:
        if self._buffer is None:
            stale = 1 if self._set_count(adc, 1) else max(self._queued, _DEFAULT_BUFFERS)
            self._open(adc, channels, samples)
            self._queued = stale
        for _ in range(self._queued):  # these filled long ago, and have waited since
            self._buffer.refill()
        return self._next_block(len(channels), samples)

    def record(self, adc: Any, channels: Sequence[int], samples: int) -> Counts:
        """Queue one kernel buffer for each block, so that none can be lost however slowly they are read.

        A block crosses USB while the next one fills.
        """
        self.close()
        blocks = max(_DEFAULT_BUFFERS, math.ceil(4 * len(channels) * samples / _MAX_BLOCK_BYTES))
        size = 4 * math.ceil(samples / blocks / 4)
        if not self._set_count(adc, blocks) and self._queued < blocks:
            raise OSError(f"it refused {blocks} kernel buffers")
        self._open(adc, channels, size)
        try:
            return np.concatenate([self._next_block(len(channels), size) for _ in range(blocks)])[:samples]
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
