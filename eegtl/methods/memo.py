"""Work shared between pipelines and targets within one process."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import wraps
from typing import ParamSpec, TypeVar

from eegtl.digest import digest
from eegtl.machine import free_memory

P = ParamSpec("P")
T = TypeVar("T")

_MAX_BYTES = 2**29


def memoised(size: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Keep a pure function's last `size` results by its arguments' content.

    Beyond 512 MB they may take a quarter of the free memory: folds go through the sources in
    turn, so a memo that holds all but one of them holds none when it is needed.

    As the key is the content, labels included, a caller gets nothing that it could not have
    computed itself. Results are shared: do not change them.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        results: OrderedDict[str, tuple[T, int]] = OrderedDict()

        @wraps(function)
        def lookup(*args: P.args, **kwargs: P.kwargs) -> T:
            key = digest(args, kwargs)
            if key not in results:
                result = function(*args, **kwargs)
                results[key] = result, _n_bytes(result)
                while len(results) > size or (len(results) > 1 and _too_large(results)):
                    results.popitem(last=False)
            results.move_to_end(key)
            return results[key][0]

        return lookup

    return decorate


def _too_large(results: Mapping[str, tuple[object, int]]) -> bool:
    n_bytes = sum(size for _, size in results.values())
    return n_bytes > _MAX_BYTES and n_bytes > free_memory() / 4


def _n_bytes(value: object, depth: int = 4) -> int:
    """The size of the arrays that a result holds."""
    if isinstance(n_bytes := getattr(value, "nbytes", None), int):
        return n_bytes
    members = getattr(value, "__dict__", value)
    members = list(members.values()) if isinstance(members, dict) else members
    if depth and isinstance(members, list | tuple):
        return sum(_n_bytes(member, depth - 1) for member in members)
    return 0
