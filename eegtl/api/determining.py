"""Which of a pipeline's settings its results depend on."""

import inspect
from typing import Any

from eegtl.digest import without_unused_additions
from eegtl.fingerprint import identity
from eegtl.instantiate import with_objects
from eegtl.registry import declared, resolve
from eegtl.released import FIRST_SPELLING
from eegtl.training.settings import (
    INCIDENTAL,
    Recipe,
    TrainingSettings,
    acting,
    determining_start,
    make_recipe,
)


def determining(settings: Any, cls: Any = None) -> Any:
    """Return what results depend on, spelt as it always was, so that earlier rows stay in force."""
    if not isinstance(settings, dict):
        return settings
    if "_object_" in settings:
        return identity(with_objects(settings))
    if "_target_" in settings:
        cls = resolve(settings["_target_"])
    if cls is TrainingSettings:
        kept = acting(with_objects(settings))
    else:
        kept = {k: _of_setting(k, v) for k, v in settings.items() if k not in INCIDENTAL}
    if "_target_" in settings:
        kept["_target_"] = FIRST_SPELLING.get(settings["_target_"], settings["_target_"])
    if cls in (Recipe, make_recipe):
        kept = determining_start(kept)
    if cls is make_recipe:
        name, fast = settings.get("name", Recipe.name), settings.get("fast", Recipe.fast)
        return kept | Recipe.code_of_rows(name, fast)
    if not isinstance(cls, type):
        return kept
    for key in declared(cls, "added_fields").keys() - kept.keys() - set(INCIDENTAL):
        parameter = inspect.signature(cls).parameters.get(key)
        if parameter and isinstance(parameter.default, bool | int | float | str | tuple | None):
            kept[key] = parameter.default
    if revision := getattr(cls, "revision", 0):
        kept["revision"] = revision
    return without_unused_additions(cls, kept)


def _of_setting(key: str, value: Any) -> Any:
    if key in ("adapter", "space") or (isinstance(value, list) and with_objects(value) != value):
        return identity(with_objects(value))
    return determining(value, TrainingSettings if key in ("training", "trainer") else None)
