"""What a process that only decodes can spare: most of braindecode, and Numba's compiler."""

import atexit
import gc
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
# The modules of `braindecode.models` that are known to work without the rest of the package.
_MODEL_MODULES = {
    "ATCNet": "atcnet",
    "CTNet": "ctnet",
    "Deep4Net": "deep4",
    "EEGConformer": "eegconformer",
    "EEGNet": "eegnet",
    "EEGTCNet": "eegtcnet",
    "ShallowFBCSPNet": "shallow_fbcsp",
}

_process = SimpleNamespace(only_decodes=False)


@contextmanager
def decoding_only() -> Iterator[None]:
    """Within this block, load no more than a stored decoder needs."""
    before, thresholds = _process.only_decodes, gc.get_threshold()
    _process.only_decodes = True
    collect_less_often()
    try:
        yield
    finally:
        _process.only_decodes = before
        gc.set_threshold(*thresholds)


def only_decodes() -> bool:
    return _process.only_decodes


def collect_less_often() -> None:
    """The libraries make a million lasting objects, and each full collection walks them all."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def model_class_alone(name: str) -> Any:
    """Return a class of braindecode's without importing the package, or None if that cannot be."""
    if not only_decodes() or name not in _MODEL_MODULES or "braindecode" in sys.modules:
        return None
    return _import_alone(name)


@cache
def _import_alone(name: str) -> Any:
    """Import a model's module under parents whose `__init__` has not run.

    Those would import skorch, MOABB, Matplotlib and some sixty other models. No trace stays in
    `sys.modules`, so a later `import braindecode` gets the whole package.
    """
    modules: dict[str, Any] = sys.modules
    modules.setdefault("huggingface_hub", None)  # braindecode then takes it for not installed
    try:
        for package in ("braindecode", "braindecode.models"):
            spec: Any = importlib.util.find_spec(package)
            modules[package] = importlib.util.module_from_spec(spec)
        return getattr(importlib.import_module(f"braindecode.models.{_MODEL_MODULES[name]}"), name)
    except (AttributeError, ImportError):  # a braindecode with another layout
        return None
    finally:
        for module in [each for each in modules if each.partition(".")[0] == "braindecode"]:
            del modules[module]
        if modules["huggingface_hub"] is None:
            del modules["huggingface_hub"]
