"""What a result depends on: an object's state, and all of the user's code that it can reach.

Each key that involves a user's object or class comes from here. The code stands in it under
`_code_`, as a hash for each module, so that a warning can name the one that changed.
"""

import hashlib
from contextlib import suppress
from typing import Any

from eegtl.digest import code_digest
from eegtl.fingerprint.modules import is_library, source_file
from eegtl.fingerprint.objects import read
from eegtl.registry import import_path, resolve

CODE = "_code_"
# Holds an object's key as the first releases spelt it. It is in no hash.
AS_RELEASED = "_released_"


def identity(part: Any) -> Any:
    """Return all that a part's effect depends on, as JSON.

    A part is a plain value, an object, a `_target_` mapping, or a list or mapping of these.
    """
    if isinstance(part, list | tuple):
        return [identity(item) for item in part]
    if isinstance(part, bool | int | float | str | None):
        return part
    if not isinstance(part, dict):
        reading = read(part)
        name = import_path(part if hasattr(part, "__qualname__") else type(part))
        return {"object": name, "state": reading.state} | _entry(reading.code)
    settings = {key: identity(value) for key, value in part.items() if key != "_partial_"}
    if "_target_" not in part:
        return settings
    target = resolve(part["_target_"])
    if revision := getattr(target, "revision", 0):
        settings["_revision_"] = revision
    return settings | code_of(target)


def code_of(*values: object) -> dict[str, Any]:
    """Return the `_code_` entry for the user's code behind these values; none if there is none."""
    return _entry(read(values).code)


def network_code(cls: type) -> dict[str, Any]:
    """Return what a network's class adds to the keys of its rows and its weights."""
    if cls.__module__.startswith("eegtl."):
        # Not its bytecode, which differs between Pythons.
        released = {"code": cls.released_code} if hasattr(cls, "released_code") else {}
        return released | ({"revision": cls.revision} if hasattr(cls, "revision") else {})
    released = {"code": code_digest(cls)}
    reading = read(cls)
    in_one_file = source_file(cls.__module__) and reading.code.keys() == {cls.__module__}
    if in_one_file and reading.files_suffice:
        return released  # it hashes that file, so the weights of earlier releases stay in use
    return released | _entry(reading.code)


def pipeline_identity(value: object) -> dict[str, Any]:
    """Return the key of a pipeline that was given as an object."""
    import cloudpickle

    key, cls = identity(value), type(value)
    with suppress(Exception):  # whatever cannot be pickled was in no released run
        pickled = hashlib.sha256(cloudpickle.dumps(value)).hexdigest()[:16]
        key[AS_RELEASED] = {"class": import_path(cls), "object": pickled, "code": code_digest(cls)}
    return key


def without_released(key: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in key.items() if name != AS_RELEASED}


def as_released(key: Any) -> Any:
    """Return a key as it was before it followed the user's code."""
    if isinstance(key, list):
        return [as_released(item) for item in key]
    if not isinstance(key, dict):
        return key
    if AS_RELEASED in key:
        others = {k: v for k, v in key.items() if k not in ("state", AS_RELEASED)}
        return as_released(others | key[AS_RELEASED])
    return {name: as_released(value) for name, value in key.items() if name != CODE}


def modules_in(key: Any) -> set[str]:
    """Return the user's modules, or else the network, that a key follows."""
    if isinstance(key, list):
        return set().union(*map(modules_in, key))
    if not isinstance(key, dict):
        return set()
    is_recipe_of_own_network = "code" in key and "name" in key
    network = [key["name"]] if is_recipe_of_own_network else []
    return {*key.get(CODE, network), *modules_in(list(key.values()))}


def definition_digest(cls: type) -> str | None:
    """Hash what a user's class does, whichever file it is in and whatever else stands there."""
    return None if is_library(cls.__module__) else read(cls, files=False).state


def _entry(code: dict[str, str]) -> dict[str, Any]:
    return {CODE: code} if code else {}
