"""The settings that any pipeline takes, each of which wraps its method."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from eegtl.api.configs import plain
from eegtl.api.determining import determining
from eegtl.data.settings import parse_settings, resolve_settings
from eegtl.errors import EegtlError
from eegtl.methods.base import Method
from eegtl.methods.damped import Damped
from eegtl.methods.guarded import Guarded
from eegtl.methods.rejecting import Rejecting
from eegtl.methods.ssvep.fallback import FbccaFallback

# From the innermost: the guard must get damped trials, and none that is loud. The fallback
# must get the trials as they are, to equal its baseline.
_WRAPPERS = {"guard": Guarded, "damp": Damped, "fallback": FbccaFallback}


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


def rejection_limit(cfg: DictConfig) -> float | bool:
    """Return `data.reject`, which a folder's dataset.yaml may set."""
    data = plain(cfg.data)
    # A folder that is missing is reported where the data is loaded.
    if data.get("source") == "files" and Path(str(data.get("path"))).expanduser().exists():
        return resolve_settings(data).reject
    return parse_settings({"reject": data.get("reject")}).get("reject", False)


def with_safeguards(
    method: Method, safeguards: list[str], reject: float | bool
) -> tuple[Method, dict[str, Any]]:
    """Return the wrapped method, and what that adds to the settings which key its rows."""
    added = {}
    for key in safeguards:
        wrapper = _WRAPPERS[key]
        method = wrapper(method=method, seed=method.seed)
        added[key] = determining({"_target_": f"eegtl.{wrapper.__name__}"})
    if reject:
        method = Rejecting(method=method, limit=reject, seed=method.seed)
        added["reject"] = determining({"_target_": "eegtl.Rejecting", "limit": reject})
    return method, added
