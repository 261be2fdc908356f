"""A walk through an object, and through the user's classes, functions and modules behind it.

Both the loaded code and its files count. A notebook's code has no file, and a file may be edited
after its import; but only the file shows what is looked up by name, or imported later.
"""

import copyreg
import hashlib
import inspect
import random
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from eegtl.digest import digest, instructions, without_unused_additions
from eegtl.errors import EegtlError
from eegtl.fingerprint import modules
from eegtl.fingerprint.bytecode import Names, names_in
from eegtl.registry import import_path, resolve


@dataclass(frozen=True)
class Reading:
    """What a walk found. It is the same for an equal object in another process.

    Attributes
    ----------
    state : str
        A hash of the object, its loaded code included.
    code : dict
        A hash for each of the user's modules that it reaches.
    files_suffice : bool
        Whether the modules' files by themselves determine what that code does.
    """

    state: str
    code: dict[str, str]
    files_suffice: bool


def read(value: object, files: bool = True) -> Reading:
    """Walk through `value`; with `files`, also through all that its modules' files import."""
    # A counter or a cache that the code itself fills is no setting. A first walk finds those.
    first = _Walk(ignored=set(), files=False)
    first.state(value)
    walk = _Walk(ignored=first.changed, files=files)
    state = digest(walk.state(value))
    code = {module: digest(sorted(hashes)) for module, hashes in sorted(walk.hashes.items())}
    return Reading(state, code, walk.files_suffice)


class _Walk:
    def __init__(self, ignored: set[str], files: bool) -> None:
        self.ignored, self.files = ignored, files
        self.changed: set[str] = set()
        self.hashes: dict[str, set[str]] = defaultdict(set)
        self.files_suffice = True
        self._followed: set[str] = set()
        # By id. The object is kept too, so that no other gets its id.
        self._seen: dict[int, tuple[object, str]] = {}

    def state(self, value: Any) -> Any:
        """Return a plain value as it is, and a hash for any other."""
        if isinstance(value, bool | int | float | str | None):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, digest(self._content(value))
        return self._seen[id(value)][1]

    def _content(self, value: Any) -> Any:
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, ModuleType):
            self._follow(value.__name__)
            return value.__name__
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, property):
            return self.state(value.fget)
        if isinstance(value, cached_property):
            return self.state(value.func)
        if isinstance(value, staticmethod | classmethod):
            return self.state(value.__func__)
        if type(value) in (list, tuple):
            return [self.state(item) for item in value]
        if type(value) in (set, frozenset):
            return sorted(digest(self.state(item)) for item in value)
        if type(value) is dict:
            if isinstance(value.get("_target_"), str):
                with suppress(EegtlError):
                    self.state(resolve(value["_target_"]))
            return [[self.state(key), self.state(item)] for key, item in value.items()]
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return np.asarray(value)
        return self._instance(value)

    def _instance(self, value: Any) -> Any:
        cls, attributes = type(value), getattr(value, "__dict__", {})
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            if torch.nn.parameter.is_lazy(value):
                return "lazy"
            dense = value.detach().cpu().to_dense()
            if dense.dtype == torch.bfloat16:  # which NumPy lacks
                dense = dense.float()
            return [value.requires_grad, dense.numpy()]
        if torch and isinstance(value, torch.nn.Module):
            # Hooks are numbered by a counter of the whole process.
            kept = {k: v for k, v in attributes.items() if not (k[0] == "_" and "hook" in k)}
            return self.state([cls, kept])
        if "__wrapped__" in attributes:  # such as lru_cache's or numba's
            return self.state(value.__wrapped__)
        if is_dataclass(value) and cls.__module__.startswith("eegtl."):
            return self._ours(value)
        try:
            # How pickle would take it apart.
            reducer = copyreg.dispatch_table.get(cls)
            recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # a lock, an open file, compiled code: each refuses in its own way
            is_script = cls.__name__ in ("ScriptFunction", "ScriptModule")
            return [self.state(cls), getattr(value, "code", None) if is_script else None]
        if isinstance(recipe, str):
            return recipe
        return self.state([list(item) if isinstance(item, Iterator) else item for item in recipe])

    def _ours(self, value: Any) -> Any:
        """One of eegtl's dataclasses, whose key must outlast a new field."""
        if isinstance(own := getattr(value, "digest", None), str):
            return own
        cls = type(value)
        settings = {}
        for field in fields(cls):
            if field.init and field.name != "logger":
                item = getattr(value, field.name)
                settings[field.name] = item if _is_plain(item) else self.state(item)
        settings = without_unused_additions(cls, settings)
        # A recipe holds its network's name, and answers for that network's code.
        return [self.state(cls), settings, getattr(value, "code", None)]

    def _class(self, cls: type) -> Any:
        if cls.__module__.startswith("eegtl."):
            return [cls.__qualname__, getattr(cls, "revision", 0)]  # it may move
        if not self._enter(cls.__module__):
            return import_path(cls)
        members = {}
        for name, member in sorted(vars(cls).items()):
            is_special = name.startswith("__") or name == "_abc_impl"
            if is_special and (name.startswith("__annotate") or not inspect.isroutine(member)):
                continue
            members[name] = self._variable(f".{name}", member)
        return self._note(cls.__module__, [self.state(cls.__bases__), members])

    def _function(self, function: FunctionType) -> Any:
        # A library's decorator copies `__module__` from the user's function, but not the globals.
        scope, code = function.__globals__, function.__code__
        module = str(scope.get("__name__"))
        is_own = self._enter(module)
        if not is_own and hasattr(function, "__wrapped__"):
            return self.state(function.__wrapped__)
        captured = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                captured[name] = cell.cell_contents
        if not is_own:
            return [import_path(function), self.state(captured)]
        names = names_in(code)
        self.changed |= names.changed
        self.files_suffice &= "<locals>" not in code.co_qualname  # each call makes another
        for imported in modules.absolute(names.imported, scope.get("__package__")):
            self._follow(imported)
        used = {name: scope[name] for name in sorted(names.variables) if name in scope}
        variables = {
            name: [self._variable(name, value), self._members(value, names)]
            for name, value in (used | captured).items()
        }
        defaults = self.state([function.__defaults__, function.__kwdefaults__])
        return self._note(module, [instructions(code), defaults, variables])

    def _members(self, value: object, names: Names, depth: int = 4) -> dict[str, Any]:
        """What code takes from one of the user's modules, as in `lab.blocks.power`."""
        if not (depth and isinstance(value, ModuleType) and self._enter(value.__name__)):
            return {}
        members = {}
        for name in sorted(names.attributes & vars(value).keys()):
            member = vars(value)[name]
            inner = self._members(member, names, depth - 1)
            members[name] = [self._variable(f".{name}", member), inner]
        return members

    def _variable(self, name: str, value: Any) -> Any:
        """A value that code finds around it: a global, a class's attribute, a closure's cell."""
        owner = getattr(value, "__self__", None) if inspect.isroutine(value) else value
        if _is_generator(owner):
            return getattr(value, "__name__", "generator")  # its state moves with each draw
        is_code = inspect.isroutine(value) or isinstance(value, type | ModuleType | property)
        if not is_code:
            if name in self.ignored:
                return None
            self.files_suffice = False  # it may come from the environment, or be set from outside
        return self.state(value)

    def _note(self, module: str, content: Any) -> str:
        self.hashes[module].add(content := digest(content))
        return content

    def _enter(self, module: str) -> bool:
        """Note a module's files, and return whether its loaded code must be read as well."""
        self._follow(module)
        return not (modules.is_library(module) or modules.is_installed(module))

    def _follow(self, module: str) -> None:
        """Note a module's file, and those of the user's modules that it imports."""
        if not self.files or module in self._followed or modules.is_library(module):
            return
        self._followed.add(module)
        file = modules.source_file(module)
        if file is None:
            return
        if modules.is_installed(module):
            package = module.partition(".")[0]
            self._note(package, modules.installed_digest(package))
        else:
            outdated = modules.is_outdated(module, file)
            self.files_suffice &= not outdated
            self._note(module, [hashlib.sha256(file.read_bytes()).hexdigest(), outdated])
            for imported in modules.imports_of(module, file):
                self._follow(imported)


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, bool | int | float | str | None) or (type(value) is dict and not value)


def _is_generator(value: object) -> bool:
    kinds = random.Random | np.random.Generator | np.random.RandomState
    return isinstance(value, kinds) or import_path(type(value)) == "torch._C.Generator"
