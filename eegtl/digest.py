"""Short content hashes, which key whatever is cached or reused."""

import dataclasses
import hashlib
import inspect
import json
import sys
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from eegtl.registry import declared


def digest(*values: object) -> str:
    """Hash JSON-like values, arrays, dataclasses and objects that have a `digest` of their own."""
    text = json.dumps(values, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def without_unused_additions(cls: type, settings: dict[str, Any]) -> dict[str, Any]:
    """Leave out the settings that are as they were before they existed, so that old hashes hold."""
    added = declared(cls, "added_fields")
    return {k: v for k, v in settings.items() if k not in added or digest(v) != digest(added[k])}


def code_digest(cls: type) -> str:
    """Hash a class's own methods and its file. Stored keys hold this; `fingerprint` sees more."""
    functions = (inspect.unwrap(each) for each in vars(cls).values() if inspect.isfunction(each))
    loaded = [instructions(each.__code__) for each in functions]
    file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    if cls.__module__ == "__main__" or not (file and Path(file).is_file()):
        return digest(loaded)
    return digest(loaded, hashlib.sha256(Path(file).read_bytes()).hexdigest())


def instructions(code: Any) -> object:
    """Return compiled code as JSON, without its file and its line numbers."""
    if isinstance(code, frozenset):
        return sorted(map(repr, code))
    if not inspect.iscode(code):
        return repr(code)
    return [code.co_code.hex(), code.co_names, [instructions(each) for each in code.co_consts]]


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return [str(value.dtype), value.shape, content.hexdigest()]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(own := getattr(value, "digest", None), str):
        return own
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__name__, without_unused_additions(type(value), fields)]
    raise TypeError(f"Cannot hash a {type(value).__name__}.")
