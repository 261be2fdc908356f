"""The guard that each command's outputs pass before any work: none may replace a user's file."""

import os
from collections.abc import Iterable
from pathlib import Path

from eegtl.errors import EegtlError

_HEAD_BYTES = 1024


def check_output(
    option: str,
    path: Path,
    others: Iterable[Path | None] = (),
    *,
    mark: bytes | None = None,
    inside: str | None = None,
) -> None:
    """Raise unless `path` can be written, and holds nothing but an earlier output of its kind.

    A command reads more files than its arguments name: a folder's runs, their markers, a
    dataset.yaml. So an existing file is judged by what it holds, and not by a list of inputs.

    Parameters
    ----------
    option : str
        How the user gave the path, such as `--out`.
    others : paths
        The command's inputs and its other outputs.
    mark : bytes, optional
        What each output of this kind has in its first kilobyte. Without it, only an empty file
        is replaced.
    inside : str, optional
        If the output is a folder, the name of its main file.
    """
    for other in others:
        if other is not None and _same(path, other):
            raise EegtlError(
                f"{option} {path} would overwrite {other}, which this command also uses. "
                "Choose another name."
            )
    if inside is not None and path.is_file():
        raise EegtlError(f"{option} {path} is a file, and needs a folder.")
    file = path if inside is None else path / inside
    if file.is_dir():
        raise EegtlError(f"{option}: {file} is a folder. Name the file to write.")
    if file.is_file() and not _is_replaceable(file, mark):
        reason = "exists already" if mark is None else "holds something else"
        raise EegtlError(f"{option} would overwrite {file}, which {reason}. Choose another name.")
    nearest = next(folder for folder in file.absolute().parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise EegtlError(f"{option} {path}: {nearest} is not a folder that can be written to.")


def _same(path: Path, other: Path) -> bool:
    """Also through links, and where the file system ignores case."""
    path, other = path.expanduser(), other.expanduser()
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


def _is_replaceable(file: Path, mark: bytes | None) -> bool:
    with file.open("rb") as opened:
        head = opened.read(_HEAD_BYTES)
    return not head or (mark is not None and mark in head)
