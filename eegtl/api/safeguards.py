"""The settings that any pipeline takes, each of which wraps its method."""

from typing import Any

from eegtl.api.determining import determining
from eegtl.errors import EegtlError
from eegtl.methods.base import Method
from eegtl.methods.damped import Damped
from eegtl.methods.guarded import Guarded

# From the innermost: the guard must get damped trials, and none that is loud.
_WRAPPERS = {"guard": Guarded, "damp": Damped}


def take_safeguards(settings: dict[str, Any]) -> list[str]:
    """Remove the safeguards from a pipeline's settings, and return those that are on."""
    chosen = []
    for key in _WRAPPERS:
        value = settings.pop(key, False)
        if not isinstance(value, bool):
            raise EegtlError(f"{key} must be true or false, not {value!r}.")
        if value:
            chosen.append(key)
    return chosen


def with_safeguards(method: Method, safeguards: list[str]) -> tuple[Method, dict[str, Any]]:
    """Return the wrapped method, and what that adds to the settings which key its rows."""
    added = {}
    for key in safeguards:
        wrapper = _WRAPPERS[key]
        method = wrapper(method=method, seed=method.seed)
        added[key] = determining({"_target_": f"eegtl.{wrapper.__name__}"})
    return method, added
