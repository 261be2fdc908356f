"""What users plug into a training: objectives, optimisers, schedulers, callbacks and the like.

A part is a `_target_` mapping, an object, or a function that makes one. Each training builds its
own. Importing this loads no torch.
"""

import copy
import inspect
from dataclasses import replace
from typing import Any, TypeVar

from eegtl.errors import EegtlError
from eegtl.instantiate import instantiate
from eegtl.registry import import_path, resolve

T = TypeVar("T")

# The callbacks of Lightning that change what is learnt.
_ACTING_CALLBACKS = {
    *("BaseFinetuning", "BatchSizeFinder", "EarlyStopping", "GradientAccumulationScheduler"),
    *("LearningRateFinder", "ModelPruning", "StochasticWeightAveraging", "Timer"),
    "WeightAveraging",
}


def listed(parts: Any) -> list[Any]:
    """Return none, one or several parts as a list."""
    if parts is None:
        return []
    return list(parts) if isinstance(parts, list | tuple) else [parts]


def target_of(part: Any) -> Any:
    """Return the class or function that builds a part; of an object, its class."""
    if not isinstance(part, dict):
        return part if isinstance(part, type) or inspect.isroutine(part) else type(part)
    if "_target_" not in part:
        raise EegtlError(f"{part} needs a _target_, the import path of its class.")
    return resolve(part["_target_"])


def build(part: Any, *args: Any, **offers: Any) -> Any:
    """Return a fresh object for a part.

    Parameters
    ----------
    *args
        What its constructor takes first, such as an optimiser's parameters.
    **offers
        Keywords for a constructor that has them, unless the part sets them itself.
    """
    if isinstance(part, dict):
        accepted = inspect.signature(target_of(part)).parameters
        taken = {key: value for key, value in offers.items() if key in accepted}
        own = {key: value for key, value in part.items() if key not in ("_acts_", "_partial_")}
        return instantiate({**taken, **own, "_args_": [*args, *own.get("_args_", ())]})
    if not (args or isinstance(part, type)):
        return copy.deepcopy(part)
    accepted = inspect.signature(part).parameters
    bound = getattr(part, "keywords", {})  # of a functools.partial
    return part(*args, **{k: v for k, v in offers.items() if k in accepted and k not in bound})


def acts(callback: Any) -> bool:
    """Whether a callback changes what is learnt. One that only watches is in no key."""
    if isinstance(callback, dict) and "_acts_" in callback:
        return bool(callback["_acts_"])
    target = target_of(callback)
    for base in getattr(target, "__mro__", ()):
        if base.__module__.startswith("lightning.") and base.__name__ in _ACTING_CALLBACKS:
            return True
    return bool(getattr(target if isinstance(callback, dict) else callback, "acts", False))


def description(part: Any) -> Any:
    """Return a part as JSON for people to read."""
    if isinstance(part, list | tuple):
        return [description(item) for item in part]
    if isinstance(part, dict):
        return {key: description(value) for key, value in part.items()}
    if isinstance(part, bool | int | float | str | None):
        return part
    return {"object": import_path(target_of(part))}


def without_parts(settings: T) -> T:
    """Return the settings with the default in each of their `part_fields`, unless it is a word."""
    given: Any = settings
    names = getattr(given, "part_fields", ())
    plugged = [name for name in names if not isinstance(getattr(given, name), str)]
    if not plugged:
        return settings
    defaults = type(given)()
    return replace(given, **{name: getattr(defaults, name) for name in plugged})
