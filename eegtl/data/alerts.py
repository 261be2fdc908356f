"""Warnings about the data, which a run keeps beside its scores.

Whatever the modules of `eegtl.data` log as a warning is one. Other modules call `warn_of_data`.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

_logger = logging.getLogger("eegtl.data")

# The places and warnings from reading each `Trials`, for a run that is later given them in memory.
from_reading: WeakKeyDictionary[object, list[tuple[str, str]]] = WeakKeyDictionary()


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.messages:
            self.messages.append(message)


def warn_of_data(message: str) -> None:
    """Log a warning that a run also keeps in its folder, its report and under its table.

    This works from anywhere in a job, a method's `fit`, `calibrate` and `predict` included.
    """
    _logger.warning("%s", message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that gains each distinct warning about the data. They are still logged."""
    collector = _Collector()
    _logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        _logger.removeHandler(collector)


def warnings_so_far() -> list[str]:
    """Return what the innermost `collected_warnings` holds; outside of one, nothing."""
    for handler in reversed(_logger.handlers):
        if isinstance(handler, _Collector):
            return list(handler.messages)
    return []
