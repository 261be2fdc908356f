"""Keys added with `+` that nothing reads: a user's tags, or else typing mistakes."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from eegtl.training.settings import TrainingSettings

# Hydra, the readers of data and the launcher take or refuse their keys themselves.
_READ_ELSEWHERE = ("hydra", "data", "source_data", "needs_paradigm", "default_rate")

logger = logging.getLogger(__name__)


def warn_of_unread(added: Sequence[str], overrides: Sequence[str], folders: Sequence[Path]) -> None:
    """Warn of each key in `added` that no configuration file defines, and no `${...}` refers to."""
    added = [key for key in added if key.partition(".")[0] not in _READ_ELSEWHERE]
    if not added:
        return
    defined = {f"trainer.{field.name}" for field in fields(TrainingSettings)}
    texts = list(overrides)
    for folder in folders:
        for path in folder.glob("**/*.yaml"):
            texts.append(path.read_text(encoding="utf-8", errors="replace"))
            defined.update(_defined_in(texts[-1], path.parent.relative_to(folder)))
    referred = set(re.findall(r"\$\{(?:oc\.select:)?([\w.]+)", "\n".join(texts)))
    referred.discard("trainer")  # of which only the settings of a training are read
    for key in added:
        if key in defined or any(f"{key}.".startswith(f"{name}.") for name in referred):
            continue
        logger.warning(
            f"Nothing reads the setting {key}, so it has no effect.{_hint(key, defined)}"
        )


def _defined_in(text: str, group: Path) -> Iterator[str]:
    try:
        content = yaml.safe_load(text)
    except yaml.YAMLError:  # Hydra reports it, if the file is in use
        return iter(())
    at_top = group == Path() or "@package _global_" in text
    return _keys(content, "" if at_top else ".".join(group.parts) + ".")


def _keys(content: Any, prefix: str) -> Iterator[str]:
    if isinstance(content, dict):
        for key, value in content.items():
            yield f"{prefix}{key}"
            yield from _keys(value, f"{prefix}{key}.")


def _hint(key: str, defined: set[str]) -> str:
    """Suggest a like key, or one of the same name in another section."""
    candidates = sorted(name for name in defined if not name.startswith(("pipeline.", "hydra.")))
    in_trainer = [name for name in candidates if name == f"trainer.{key.partition('.')[0]}"]
    depth = 2 if key.startswith("trainer.") else key.count(".") + 1
    start = ".".join(key.split(".")[:depth])
    nearest = in_trainer or get_close_matches(start, candidates, n=1)
    return f" Did you mean {nearest[0]}?" if nearest else ""
