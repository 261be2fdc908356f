"""The decoder folder: decoder.json and one safetensors file, each checked against its hash."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from eegtl import __version__
from eegtl.atomic import write_whole
from eegtl.errors import EegtlError
from eegtl.evaluation.run_folder import RunFolder, library_versions

FORMAT_VERSION = 2
MARK = b'"eegtl_version"'  # near the start of every decoder.json


def write_folder(folder: Path, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write a decoder. One that is already there stays whole until the new one is."""
    data = safetensors.numpy.save(arrays)
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "eegtl_version": __version__}
    header["libraries"] = library_versions()
    document = {**header, **content, "arrays_sha256": hashlib.sha256(data).hexdigest()}
    document["sha256"] = _checksum(document)
    arrays_file = _arrays_file(folder, document)
    write_whole(arrays_file, data)
    write_whole(folder / "decoder.json", json.dumps(document, indent=1, allow_nan=False))
    for older in folder.glob(f"arrays-{'[0-9a-f]' * 12}.safetensors"):
        if older != arrays_file:
            older.unlink()


def keep_copy(folder: Path) -> Path:
    """Copy a decoder into its own `superseded/N`, and return that folder."""
    read_folder(folder)  # so that a wrong folder is refused, not copied
    archive = RunFolder(folder).new_archive()
    archive.mkdir(parents=True)
    for file in (*folder.glob("arrays-*.safetensors"), folder / "decoder.json"):
        shutil.copy2(file, archive)
    return archive


def decoder_folder(path: Path) -> Path:
    """Return the folder that is meant by a decoder's folder, its decoder.json or its run folder."""
    folder = path.parent if path.name == "decoder.json" else path
    return folder / "decoder" if (folder / "decoder" / "decoder.json").is_file() else folder


def read_folder(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the JSON and the arrays of a decoder folder, or of the run folder that holds one."""
    folder = decoder_folder(folder)
    path = folder / "decoder.json"
    if not path.is_file():
        raise EegtlError(f"{folder} is not a decoder: it has no decoder.json.")
    try:
        document = json.loads(path.read_bytes())
        version = int(document["format_version"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise EegtlError(f"{path} is truncated or damaged: {error}.") from error
    if version > FORMAT_VERSION:
        raise EegtlError(
            f"{folder} has format version {version}, and this eegtl reads up to {FORMAT_VERSION}. "
            "Upgrade eegtl to open it."
        )
    if document.pop("sha256", None) != _checksum(document):
        raise EegtlError(f"{path} was altered after it was saved: its checksum does not match.")
    arrays_file = _arrays_file(folder, document)
    if not arrays_file.is_file():
        raise EegtlError(f"{arrays_file} is missing. Copy the whole decoder folder.")
    data = arrays_file.read_bytes()
    if hashlib.sha256(data).hexdigest() != document["arrays_sha256"]:
        raise EegtlError(f"{arrays_file} is truncated or altered: its checksum does not match.")
    return document, safetensors.numpy.load(data)


def _checksum(document: dict[str, Any]) -> str:
    """Of the content, so that an editor's or git's line endings do not count as a change."""
    return hashlib.sha256(json.dumps(document).encode()).hexdigest()


def _arrays_file(folder: Path, document: dict[str, Any]) -> Path:
    prefix = bytes.fromhex(document["arrays_sha256"]).hex()[:12]
    return folder / f"arrays-{prefix}.safetensors"
