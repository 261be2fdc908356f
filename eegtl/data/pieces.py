"""Arrays of a long recording, which live in a temporary file and are handled piece by piece."""

import math
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path

from eegtl.arrays import FloatArray
from eegtl.data.recording import check_memory

PIECE_BYTES = 2**26
_MOST_READINGS = 16  # of one file


def cache_folder() -> Path:
    return Path(os.environ.get("EEGTL_CACHE") or user_cache_path("eegtl")).expanduser()


def pieces(count: int, n_bytes: int) -> list[np.ndarray]:
    """Divide the positions of `count` items, which take `n_bytes` together, into even pieces."""
    return np.array_split(np.arange(count), max(1, min(count, math.ceil(n_bytes / PIECE_BYTES))))


def empty_array(shape: tuple[int, ...], dtype: type) -> FloatArray:
    """Return an array to fill. A large one is mapped from a file, which vanishes with it.

    The system holds such an array in memory only while there is room.
    """
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if n_bytes > 2 * PIECE_BYTES:
        with suppress(OSError):
            return _in_a_file(shape, dtype, n_bytes)
    check_memory(n_bytes)
    return np.empty(shape, dtype)


def raw_signal(raw: Any) -> FloatArray:
    """Return ``raw.get_data()``, read a few channels at a time.

    Pieces in time would differ at their edges where an EDF file's channels differ in rate.
    """
    n_chans, n_times = len(raw.ch_names), int(raw.n_times)
    if 8 * n_chans * n_times <= 2 * PIECE_BYTES:
        check_memory(8 * n_chans * n_times)
        return raw.get_data()
    signal = empty_array((n_chans, n_times), np.float64)
    for rows in pieces(n_chans, min(signal.nbytes, _MOST_READINGS * PIECE_BYTES)):
        signal[rows] = raw.get_data(picks=rows)
    return signal


def _in_a_file(shape: tuple[int, ...], dtype: type, n_bytes: int) -> FloatArray:
    folder = cache_folder()  # the folder for temporary files is often in memory itself
    folder.mkdir(parents=True, exist_ok=True)
    if n_bytes > shutil.disk_usage(folder).free / 2:
        raise OSError(f"{folder} has too little room.")
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):  # or a disk that fills later would kill the process
            os.posix_fallocate(file.fileno(), 0, n_bytes)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
