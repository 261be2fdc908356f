"""dataset.yaml, read as data and nothing more."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from eegtl.data.files.text import read_text
from eegtl.data.recording import MAX_YAML_ALIASES, MAX_YAML_BYTES, MAX_YAML_DEPTH
from eegtl.errors import EegtlError

FORMAT_VERSION = "1"  # also that of a file that states none
YAML_NAMES = ("dataset.yaml", "dataset.yml", "dataset.yaml.txt")
_NULLS = ("", "~", "null", "Null", "NULL")
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\xa0", "''\"\" ")


def read_dataset_yaml(path: Path) -> dict[str, Any]:
    """Return the file's settings, with every value still text.

    YAML's own typing would read subject `010` as 8 and marker `NO` as false.
    """
    text = unicodedata.normalize("NFC", read_text(path, MAX_YAML_BYTES))
    text = text.translate(_TYPOGRAPHY).expandtabs(4)
    text = re.sub(r"(?mi)^(pattern *: +)([{*].*)", _quoted_pattern, text)
    try:
        _check_size(text)
        documents = [_plain(node) for node in yaml.compose_all(text, yaml.BaseLoader)]
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or error
        raise EegtlError(
            f"Not valid YAML{f' at line {mark.line + 1}' if mark else ''}: {problem}. Indent with "
            "spaces, not tabs, and put a value that holds braces, brackets, a colon or backslashes "
            "in single quotes."
        ) from error
    settings, *others = [document for document in documents if document is not None] or [{}]
    if others or not isinstance(settings, dict):
        raise EegtlError("Expected one set of `key: value` lines, such as `paradigm: mi`.")
    settings = {key.lower(): value for key, value in settings.items()}
    if (version := settings.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise EegtlError(
            f"It has format_version {version}, and this eegtl reads {FORMAT_VERSION}. Upgrade it."
        )
    return settings


def _quoted_pattern(line: re.Match[str]) -> str:
    """YAML would take a pattern that starts with {subject} or * for a mapping or an alias."""
    pattern = line[2].partition(" #")[0].rstrip()
    return line[0] if "'" in pattern else f"{line[1]}'{pattern}'"


def _check_size(text: str) -> None:
    """Refuse, before building it, a document that is too deep or that aliases blow up."""
    sizes: dict[str | None, int] = {}
    open_at: list[tuple[str | None, int]] = []
    n_aliases = n_values = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        if (tag := getattr(event, "tag", None)) and not tag.endswith(":str"):
            raise EegtlError(f"The file is data only, and cannot hold the tag {tag}.")
        if isinstance(event, yaml.CollectionStartEvent):
            open_at.append((event.anchor, n_values))
            sizes[event.anchor] = MAX_YAML_BYTES + 1  # an alias inside its own anchor never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_at.pop()
            sizes[anchor] = n_values - start
        elif isinstance(event, yaml.AliasEvent):
            n_aliases += 1
            n_values += sizes.get(event.anchor, 0)
        n_values += isinstance(event, yaml.NodeEvent)
        if len(open_at) > MAX_YAML_DEPTH:
            raise EegtlError(f"The nesting is deeper than the limit of {MAX_YAML_DEPTH} levels.")
        if n_aliases > MAX_YAML_ALIASES or n_values > MAX_YAML_BYTES:
            raise EegtlError(
                f"Too many aliases: the limit is {MAX_YAML_ALIASES}, and {MAX_YAML_BYTES:,} "
                "values once they are expanded."
            )


def _plain(node: yaml.Node) -> Any:
    line = node.start_mark.line + 1
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        mapping = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value.strip() in mapping:
                raise EegtlError(f"The key at line {key.start_mark.line + 1} is not a new name.")
            mapping[key.value.strip()] = _plain(value)
        return mapping
    if "${" in node.value:
        raise EegtlError(f"The file is data only, and line {line} holds an interpolation.")
    return None if node.value in _NULLS and not getattr(node, "style", None) else node.value
