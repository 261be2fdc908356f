"""From settings to objects. A misspelt key or a wrong type gets a plain message."""

import inspect
from functools import partial
from typing import Any

from eegtl.errors import EegtlError, check_choice
from eegtl.registry import resolve

# What `eegtl.run` was given as objects. A configuration holds their names: {"_object_": NAME}.
_objects: dict[str, object] = {}


def instantiate(settings: Any) -> Any:
    """Replace each mapping that has a `_target_` by the object that it describes.

    `_args_` lists positional arguments, and `_partial_: true` leaves the call to someone else.
    A target's `part_fields` name the settings that it builds itself, later.
    """
    if isinstance(settings, list):
        return [instantiate(item) for item in settings]
    if not isinstance(settings, dict):
        return settings
    if "_object_" in settings:
        return with_objects(settings)
    if "_target_" not in settings:
        return {key: instantiate(value) for key, value in settings.items()}
    name, target = settings["_target_"], resolve(settings["_target_"])
    if not callable(target):
        raise EegtlError(f"_target_ {name} is no class or function.")
    values = {}
    for key, value in settings.items():
        later = key in getattr(target, "part_fields", ())
        values[key] = with_objects(value) if later else instantiate(value)
    del values["_target_"]
    positional, is_partial = values.pop("_args_", ()), values.pop("_partial_", False)
    signature = inspect.signature(target)
    parameters = signature.parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key, value in values.items():
            check_choice("setting", key, parameters)
            _check_type(key, value, parameters[key].annotation)
    if is_partial:
        return partial(target, *positional, **values)
    try:
        signature.bind(*positional, **values)
    except TypeError as error:
        raise EegtlError(f"{name}: {error}.") from error
    return target(*positional, **values)


def reference_to(value: object) -> dict[str, str]:
    """Return what stands for an object in a configuration, which holds only plain values."""
    kind = getattr(value, "__name__", type(value).__name__)
    name = f"{kind} #{len(_objects) + 1}"
    _objects[name] = value
    return {"_object_": name}


def with_objects(settings: Any) -> Any:
    """Undo `reference_to`, at any depth."""
    if isinstance(settings, list):
        return [with_objects(item) for item in settings]
    if not isinstance(settings, dict):
        return settings
    if "_object_" not in settings:
        return {key: with_objects(value) for key, value in settings.items()}
    if settings["_object_"] not in _objects:
        raise EegtlError(f"{settings['_object_']} was an object of another program. Give it again.")
    return _objects[settings["_object_"]]


def _check_type(key: str, value: object, annotation: object) -> None:
    name = getattr(annotation, "__name__", annotation)
    if name == "bool" and not isinstance(value, bool):
        raise EegtlError(f"{key} must be true or false, not {value!r}.")
    if name in ("int", "float") and (isinstance(value, bool) or not isinstance(value, int | float)):
        raise EegtlError(f"{key} must be a number, not {value!r}.")
