"""Finding and reading the trained weights that `model.weights` names.

Importing this loads no torch.
"""

from __future__ import annotations

import hashlib
import json
import pickle
import re
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegtl.data.names import listing
from eegtl.digest import digest
from eegtl.errors import EegtlError
from eegtl.networks import hub
from eegtl.networks.spec import NetworkSpec

if TYPE_CHECKING:
    from torch import Tensor

DESCRIPTION, WEIGHTS = "model.json", "weights.safetensors"  # in a run's models/KEY
FORMAT_VERSION = 1
# Where checkpoints keep the state dict. The first is Lightning's.
_CONTAINERS = ("state_dict", "model_state_dict", "model", "module")


@dataclass(frozen=True, kw_only=True)
class Weights:
    """A file of weights, and what is stored beside it.

    Attributes
    ----------
    source : str
        As the user wrote it.
    description : dict
        The model.json of a network that eegtl trained.
    config : dict
        The constructor's arguments, as `save_pretrained` writes them.
    """

    source: str
    file: Path
    description: dict[str, Any] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        """A hash of the content, wherever it lies."""
        status = self.file.stat()
        version = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
        return digest(_file_hash(self.file.resolve(), version), self.description, self.config)

    @property
    def spec(self) -> NetworkSpec | None:
        """The network that eegtl trained, or None for outside weights."""
        return NetworkSpec(**self.description["network"]) if self.description else None

    def tensors(self) -> dict[str, Tensor]:
        """Read the file. Nothing but tensors and plain values is unpickled."""
        import torch

        content = self._read()
        while isinstance(content, dict) and (inner := _container(content)):
            content = content[inner]
        entries = content.items() if isinstance(content, dict) else ()
        tensors = {str(name): each for name, each in entries if isinstance(each, torch.Tensor)}
        if not tensors:
            raise self.refusal("holds no state dict. Save `model.state_dict()`.")
        return tensors

    def refusal(self, reason: str) -> EegtlError:
        return EegtlError(f"model.weights={self.source} {reason}")

    def _read(self) -> Any:
        import torch
        from safetensors.torch import load_file

        with self.file.open("rb") as opened:
            start = opened.read(9)
        try:
            if start[8:] == b"{":  # safetensors: the header's length, and then JSON
                return load_file(self.file)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of pickles that torch did not write
                return torch.load(self.file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged file raises every kind of exception
            named = re.search(r"GLOBAL ([\w.]+)", str(error))
            if isinstance(error, pickle.UnpicklingError) and named:
                raise self.refusal(
                    f"is a pickle that would run code ({named[1]}), so it is not opened. If you "
                    "trust it, load it yourself and save its plain state dict."
                ) from None
            raise self.refusal(
                "is cut short, damaged, or no state dict in torch's or safetensors' format."
            ) from error


def find_weights(source: str) -> Weights:
    """Return the weights of a file, a `save_pretrained` or models/KEY folder, or a hub name."""
    path = Path(source).expanduser()
    if not path.exists():
        if not hub.is_hub_name(source):
            raise EegtlError(f"model.weights={source} does not exist.")
        path = hub.downloaded(source)
    file = _file_in(path, source) if path.is_dir() else path
    if file.name == WEIGHTS and (file.parent / DESCRIPTION).is_file():
        return Weights(source=source, file=file, description=read_description(file.parent))
    if file.name in hub.WEIGHT_FILES and (file.parent / hub.CONFIG).is_file():
        return Weights(source=source, file=file, config=_read_json(file.parent / hub.CONFIG))
    return Weights(source=source, file=file)


def read_description(folder: Path) -> dict[str, Any]:
    """Return the model.json of a finished training, if this eegtl can build its network."""
    if not (folder / DESCRIPTION).is_file():
        raise EegtlError(f"{folder} holds no finished training: {DESCRIPTION} is missing.")
    description = _read_json(folder / DESCRIPTION)
    if not {"format_version", "model"} <= description.keys():
        raise EegtlError(f"{folder / DESCRIPTION} is damaged, or was not written by eegtl.")
    if description["format_version"] > FORMAT_VERSION:
        raise EegtlError(f"{folder} was written by a newer eegtl. Upgrade eegtl to open it.")
    if "network" not in description:
        raise EegtlError(f"{folder} holds a {description['model']}, not a braindecode model.")
    return description


def _file_in(folder: Path, source: str) -> Path:
    for name in (WEIGHTS, *hub.WEIGHT_FILES):
        if (folder / name).is_file():
            return folder / name
    # A run's folder or its models/ will do, if that leaves no choice.
    patterns = (f"*/{DESCRIPTION}", f"models/*/{DESCRIPTION}")
    trained = sorted(path.parent for pattern in patterns for path in folder.glob(pattern))
    if len(trained) == 1:
        return _file_in(trained[0], source)
    if trained:
        raise EegtlError(
            f"model.weights={source} holds {len(trained)} networks. Name one, going by its "
            f"{DESCRIPTION}: {listing(trained, 3)}."
        )
    raise EegtlError(
        f"model.weights={source} holds no {listing([WEIGHTS, *hub.WEIGHT_FILES])}. Give a run's "
        "models/KEY, a folder from save_pretrained, or the file itself."
    )


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise EegtlError(f"{path} is damaged: it holds no JSON object.")
    return content


def _container(content: dict[Any, Any]) -> str | None:
    return next((key for key in _CONTAINERS if isinstance(content.get(key), dict)), None)


@lru_cache(maxsize=16)
def _file_hash(path: Path, version: object) -> str:
    """`version` changes with the file, so that it is read once for each content."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise EegtlError(f"Cannot read {path}: {error.strerror}.") from error
