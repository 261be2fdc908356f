"""Which modules are the user's own, and what their files hold. Nothing is imported to find out."""

import hashlib
import logging
import sys
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

from eegtl.digest import digest
from eegtl.fingerprint.bytecode import names_in
from eegtl.progress import say_once

# An upgrade of these must not retire anyone's results. Our own classes have a `revision`.
_LIBRARIES = {
    *("braindecode", "eegtl", "einops", "hydra", "joblib", "lightning", "lightning_fabric"),
    *("matplotlib", "mne", "moabb", "numba", "numpy", "omegaconf", "pandas", "pyriemann"),
    *("pytorch_lightning", "rich", "safetensors", "scipy", "seaborn", "sklearn", "skorch"),
    *("torch", "torchaudio", "torchmetrics", "tqdm", "typing_extensions", "yaml"),
    *sys.stdlib_module_names,
}
# A notebook has no file. A script's holds the experiment too, and a worker lacks it.
_PROGRAMS = ("__main__", "__mp_main__")

# By file: the import that was first seen of it, and what the file held then.
_as_imported: dict[Path, tuple[object, bytes]] = {}


def is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def source_file(module: str) -> Path | None:
    """Return the file of a module, which need not be imported yet."""
    if module in _PROGRAMS:
        return None
    if module in sys.modules:
        file = getattr(sys.modules[module], "__file__", None)
    else:
        file = _origin(module)
    return Path(file) if file and Path(file).is_file() else None


def is_installed(module: str) -> bool:
    """Whether a module came with a package that pip has copied, which nobody edits in place."""
    file = source_file(module)
    return file is not None and not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


@cache
def installed_digest(package: str) -> str:
    """Hash all source files of an installed package."""
    places = _folders(package)
    files = sorted(file for place in places for file in Path(place).rglob("*.py"))
    if not places and (single := source_file(package)):
        files = [single]
    return digest([hashlib.sha256(file.read_bytes()).hexdigest() for file in files])


def is_outdated(module: str, file: Path) -> bool:
    """Whether the file was edited after its import, so that older code runs. It warns if so."""
    if module not in sys.modules:
        return False
    spec, content = sys.modules[module].__spec__, file.read_bytes()
    if file not in _as_imported or _as_imported[file][0] is not spec:
        _as_imported[file] = spec, content
    if _as_imported[file][1] == content:
        return False
    say_once(
        f"{file} was edited after it was imported, and its earlier code still runs. Restart "
        "Python, or use importlib.reload.",
        logging.WARNING,
    )
    return True


def imports_of(module: str, file: Path) -> list[str]:
    """Return what a module's file imports, also inside its functions."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    return absolute(_imported_by(file.read_bytes()), package)


def absolute(imported: set[str], package: str | None) -> list[str]:
    names = []
    for name in sorted(imported):
        with suppress(ImportError):  # a relative import outside any package
            names.append(resolve_name(name, package))
    return names


@lru_cache(maxsize=256)
def _imported_by(source: bytes) -> set[str]:
    try:
        return names_in(compile(source, "<source>", "exec", dont_inherit=True)).imported
    except (SyntaxError, ValueError):  # an extension module, or a file in the middle of an edit
        return set()


def _origin(module: str) -> str | None:
    return getattr(_spec(module), "origin", None)


def _folders(package: str) -> list[str]:
    if package in sys.modules:
        return list(getattr(sys.modules[package], "__path__", ()))
    return list(getattr(_spec(package), "submodule_search_locations", None) or ())


def _spec(module: str) -> object:
    """`find_spec` would import the parents of a dotted name."""
    parent, _, name = module.rpartition(".")
    return PathFinder.find_spec(name, _folders(parent)) if parent else find_spec(name)
