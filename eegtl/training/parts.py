"""What users plug into a training: objectives, optimisers, schedulers, callbacks and the like.

A part is a `_target_` mapping, an object, or a function that makes one. Each training builds its
own. Importing this loads no torch.
"""

import copy
import inspect
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from eegtl.digest import code_digest, digest
from eegtl.errors import EegtlError
from eegtl.instantiate import instantiate
from eegtl.registry import import_path, resolve

T = TypeVar("T")

# An upgrade of these must not retire anyone's results. Our own classes have a `revision`.
_LIBRARIES = {
    *("eegtl", "braindecode", "lightning", "numpy", "sklearn", "torch", "torchmetrics"),
    *sys.stdlib_module_names,
}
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


def identity(part: Any) -> Any:
    """Return all that a part's effect depends on, its code included, as JSON."""
    if isinstance(part, list | tuple):
        return [identity(item) for item in part]
    if isinstance(part, bool | int | float | str | None):
        return part
    if not isinstance(part, dict):
        return {"object": import_path(target_of(part)), "state": digest(_state(part))}
    settings = {key: identity(value) for key, value in part.items() if key != "_partial_"}
    if "_target_" in part and (code := _code(target_of(part))):
        settings["_code_"] = code
    return settings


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


def _code(target: Any) -> object:
    """The revision of one of our classes, or a hash of the user's code."""
    if _is_library(target):
        return getattr(target, "revision", 0)
    if not isinstance(target, type):
        return code_digest(target)
    return [code_digest(base) for base in target.__mro__ if not _is_library(base)]


def _is_library(target: Any) -> bool:
    return str(target.__module__).partition(".")[0] in _LIBRARIES


def _state(value: Any, ancestors: tuple[int, ...] = ()) -> Any:
    """Return an object as plain values, which are the same for its equal in another process."""
    import torch

    if isinstance(value, bool | int | float | str | None | np.generic):
        return value
    if id(value) in ancestors:
        return ancestors.index(id(value))
    state = partial(_state, ancestors=(*ancestors, id(value)))
    if isinstance(value, type):
        return [import_path(value), _code(value)]
    if isinstance(value, torch.Tensor):
        return "lazy" if torch.nn.parameter.is_lazy(value) else repr(value.tolist())
    if isinstance(value, list | tuple):
        return [state(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(digest(state(item)) for item in value)
    if isinstance(value, dict):
        return [[state(key), state(item)] for key, item in value.items()]
    if isinstance(value, torch.nn.Module):
        # Hooks are numbered by a counter of the whole process.
        attributes = {name: item for name, item in vars(value).items() if "hook" not in name}
        return [state(type(value)), state(attributes)]
    if inspect.isfunction(value):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return [import_path(value), _code(value), state(captured), state(value.__defaults__)]
    if inspect.ismodule(value):
        return value.__name__
    if isinstance(value, bytes):
        return value.hex()
    try:
        recipe = value.__reduce_ex__(2)  # how pickle would take it apart
    except TypeError as error:
        raise EegtlError(
            f"A part of a training must be one that can be copied: {error}."
        ) from error
    if isinstance(recipe, str):
        return recipe
    return state([list(item) if isinstance(item, Iterator) else item for item in recipe])
