"""Errors that the user can act on."""

import errno
import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import PurePath

MAX_MESSAGE_LENGTH = 2000


class EegtlError(ValueError):
    """A mistake in the input or the settings; the command line shows it without a traceback."""

    def __str__(self) -> str:
        return _shortened(super().__str__())


def unknown_name(kind: str, name: object, allowed: Iterable[object]) -> EegtlError:
    """Return the error for a name that is not allowed, with the nearest one that is."""
    names = [str(option) for option in allowed]
    by_lower_case = {option.lower(): option for option in names}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    message = f"Unknown {kind} {name!r}."
    if nearest:
        message += f" Did you mean {by_lower_case[nearest[0]]!r}?"
    shown = ", ".join(names[:60]) + (", ..." if len(names) > 60 else "")
    return EegtlError(f"{message} Choose from: {shown}.")


def check_choice(kind: str, name: object, allowed: Iterable[object]) -> None:
    """Raise unless `name` is among `allowed`."""
    options = list(allowed)
    if name not in options:
        raise unknown_name(kind, name, options)


def check_count(setting: str, value: object, minimum: int = 1) -> None:
    """Raise unless `value` is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int) or value < minimum:
        raise EegtlError(f"{setting} must be a whole number from {minimum} up, not {value!r}.")


def check_number(setting: str, value: object, zero: bool = False) -> None:
    """Raise unless `value` is a positive number, or 0 where that is allowed."""
    number = value if isinstance(value, int | float) and not isinstance(value, bool) else -1
    if not (0 < number < float("inf") or (zero and number == 0)):
        bound = "from 0 up" if zero else "above 0"
        raise EegtlError(f"{setting} must be a number {bound}, not {value!r}.")


def describe(error: BaseException) -> str:
    """Return one message for any error, in the user's terms where the cause is known."""
    if isinstance(error, EegtlError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "The disk is full. Finished results are kept: free some space and run again."
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, OSError | ImportError | RuntimeError) and any(
        "torchaudio" in PurePath(file).parts for file in files
    ):
        return (
            f"braindecode imports torchaudio, which does not match the installed torch ({error}). "
            "Install both from one source: `pip install --force-reinstall torch torchaudio`."
        )
    return _shortened(f"{type(error).__name__}: {error}")


def _shortened(message: str) -> str:
    """A message may quote a huge value. Its start says what is wrong, and its end what to do."""
    if len(message) <= MAX_MESSAGE_LENGTH:
        return message
    half = (MAX_MESSAGE_LENGTH - len(" [...] ")) // 2
    return f"{message[:half]} [...] {message[-half:]}"
