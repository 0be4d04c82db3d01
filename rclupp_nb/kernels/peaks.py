"""The largest magnitude in each column, which finds NaN and decides scaling."""

import numpy as np

from rclupp_nb.arithmetic.vectors import entry
from rclupp_nb.arrays import Array
from rclupp_nb.runtime.jit import kernel

_BLOCK_ROWS = 64
_ENTRIES_PER_CALL = 1 << 26


@kernel
def _raise_peaks(x: Array, peaks: Array) -> None:
    for top in range(0, len(x), _BLOCK_ROWS):
        for j in range(x.shape[1]):
            peak = total = abs(entry(x, top, j))
            for i in range(top, min(top + _BLOCK_ROWS, len(x))):
                size = abs(entry(x, i, j))
                peak = size if size > peak else peak
                total += size  # NaN only if an entry is
            if peak > peaks[j] or total != total:
                peaks[j] = peak if total == total else total


def column_peaks(x: Array) -> Array:
    """Return the largest absolute value in each column, or NaN where a column holds one."""
    peaks = np.zeros(x.shape[1], x.dtype)
    step = max(_ENTRIES_PER_CALL // max(x.shape[1], 1), 1)
    for top in range(0, len(x), step):
        _raise_peaks(x[top : top + step], peaks)
    return peaks
