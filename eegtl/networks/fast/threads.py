"""Kernels on torch's own threads.

A second pool, Numba's or Python's, would compete with torch's, whose threads spin for a while
after each operation. With one pool, `torch.set_num_threads` and `OMP_NUM_THREADS` rule both, no
Python thread stands in the way of a fork, and what keeps torch safe after one keeps the kernels so.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

_FEWEST_VALUES = 2**15  # for each thread; with fewer, waking it costs more than it saves
_TEAM_WORK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def threads_for(n_values: int) -> int:
    """Return how many threads should share the work on so many values."""
    if _start_team() is None:
        return 1
    return max(1, min(torch.get_num_threads(), n_values // _FEWEST_VALUES))


def in_parallel(work: Callable[[int], None], n_shares: int) -> None:
    """Call `work` once with each number below `n_shares`. It must release the interpreter lock."""
    waiting = iter(range(n_shares))
    errors: list[BaseException] = []

    def take_shares(_: object = None) -> None:
        try:
            for share in waiting:
                work(share)
        except BaseException as error:  # ctypes would swallow it, and Ctrl-C too
            errors.append(error)

    if n_shares > 1 and (start_team := _start_team()):
        # The whole team: OpenMP would end the threads that a smaller one leaves out.
        start_team(_TEAM_WORK(take_shares), None, torch.get_num_threads(), 0)
    take_shares()  # whatever is left
    if errors:
        raise errors[0]


@cache
def _start_team() -> Any:
    """Return the entry to a parallel region of the OpenMP library that torch uses, or None.

    GNU's, LLVM's and Intel's all have it under GNU's name, except on Windows.
    """
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    start.argtypes = [_TEAM_WORK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start
