"""The command line's overrides, made ready for Hydra, and the labels of a sweep's jobs."""

import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import OverrideParseException

from eegtl.api.configs import CONF, data_preset, options, register_model
from eegtl.api.unread import warn_of_unread
from eegtl.errors import EegtlError, unknown_name
from eegtl.registry import find_network
from eegtl.training.settings import TrainingSettings

_PATHS = re.compile(r"\+*(out|like|model\.weights|(source_)?data\.(path|pattern))")
# The settings that hold a user's own classes.
PARTS = re.compile(rf"trainer\.({'|'.join(TrainingSettings.part_fields)})(\.|$)")
OPEN_ENDED = re.compile(
    rf"pipeline\.|paradigm\.|search\.|model\.(individual\.)?options(\.|$)|{PARTS.pattern}"
    r"|model\.(weights|train|head|input)(\.|$)"
)
_PROTOCOL_KEYS = (
    *("protocol", "calibration", "folds", "stratify"),
    *("splits", "swap", "pairs", "test_sessions"),
)
# The rows of a sweep over these differ in a column already, or not at all.
_DISTINCT = re.compile(
    r"(model|model\.name|seed|targets|pipelines|data|data\.name|out|jobs)$|hydra"
)
# These change what is tested, so their rows must not be compared pair by pair.
_OF_THE_DATASET = re.compile(rf"data[.@]|source_data\.|(experiment|{'|'.join(_PROTOCOL_KEYS)})$")


def prepare_overrides(
    overrides: Sequence[str], *, sweep: bool = False, folders: Sequence[Path] = (CONF,)
) -> list[str]:
    """Quote paths, check the names of config groups, and add `out` and a sweep's labels."""
    prepared = [_rewrite(override, sweep) for override in overrides]
    parsed = [_parse(override) for override in prepared]
    added = [o.key_or_group for o in parsed if o.is_add() or o.is_force_add()]
    added = [key for key in added if not (OPEN_ENDED.match(key) or _is_group(key, folders))]
    warn_of_unread(added, overrides, folders)
    prepared = [_adding_or_setting(word, folders) for word in prepared]
    values = {override.key_or_group: _values(override) for override in parsed}
    for group in ("experiment", "data", "paradigm", "model"):
        known = options(group, folders)
        for name in set(values.get(group, ())) - set(known) - {"null"}:
            # braindecode's classes are capitalised; the network checks the name itself.
            if group == "model" and (not name.islower() or "." in name or find_network(name)):
                register_model(name)
            else:
                raise unknown_name(group, name, known)
    # Hydra gives `data@source_data` the key `data` too, but it chooses no data for the targets.
    own = {o.key_or_group: _values(o) for o in parsed if o.package != "source_data"}
    prepared[:0] = implied_data(own, folders)
    if "out" not in values:
        prepared.append(f"out={default_out(values)}")
    if values.get("hydra/sweeper") == ["optuna"] and "hydra.sweeper.direction" not in values:
        prepared.append("hydra.sweeper.direction=maximize")  # by default it seeks the worst score
    labels = _labels(parsed, folders)
    if labels and "label_by" not in values:
        prepared.append(f"label_by=[{','.join(map(repr, labels))}]")
    return prepared


def labels_of_params(params: Mapping[str, Any], folders: Sequence[Path]) -> list[str]:
    """Return the settings in `hydra.sweeper.params` that label a job."""
    return _labels([_parse(f"{key}={values}") for key, values in params.items()], folders)


def _labels(overrides: Sequence[Override], folders: Sequence[Path]) -> list[str]:
    swept = {each.key_or_group: _values(each) for each in overrides if each.is_sweep_override()}
    labels = keys_to_label(swept, options("experiment", folders))
    # Presets of one network, such as eegnet and eegnet_scaled, share their `model` column.
    presets = options("model", folders)
    models = set(swept.get("model", ()))
    networks = {
        data_preset(name, presets).get("name") if name in presets else name for name in models
    }
    return [*labels, "model"] if len(networks) < len(models) else labels


def implied_data(values: Mapping[str, list[str]], folders: Sequence[Path] = (CONF,)) -> list[str]:
    """`data.path` alone means a folder of recordings, unless the experiment chooses the data."""
    if "data.path" not in values or "data" in values:
        return []
    files = options("experiment", folders)
    texts = [files[name].read_bytes() for name in values.get("experiment", ()) if name in files]
    return [] if any(re.search(rb"/data\s*:", text) for text in texts) else ["data=files"]


def default_out(values: Mapping[str, list[str]]) -> str:
    source = values.get("data.name") or values.get("data.path") or values.get("data")
    names = [*values.get("experiment", ["loso_ea"]), Path((source or ["simulated"])[0]).name]
    return "runs/" + re.sub(r"[^\w.-]", "-", "_".join(names), flags=re.ASCII)


def literal(text: str) -> str:
    """Keep OmegaConf from taking a user's text for an interpolation."""
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + r"\${", text)


def quoted_path(path: str) -> str:
    """Return a path as a Hydra value in which no character is special."""
    return QuotedString(literal(path), Quote.single).with_quotes()


def _rewrite(override: str, sweep: bool) -> str:
    key, _, value = override.partition("=")
    if override == "hydra/launcher=submitit_slurm":
        return "hydra/launcher=slurm_preset"
    if (CONF / key).is_dir() and re.fullmatch(r"[\d,]+", value):
        # Hydra would take a preset named after its year for a number.
        return f"{key}={','.join(map(repr, value.split(',')))}"
    if key == "pipeline":
        return f"pipelines=[{value.strip('[]')}]"
    if key.lstrip("+") == "extra_sources" and value != "null":
        lists = _split(value) if sweep else [value]
        return f"{key}={','.join(map(_quoted_list, lists))}"
    if _PATHS.fullmatch(key) and value[:1] not in "'\"" and value != "null":
        paths = value.split(",") if sweep and key != "out" else [value]
        override = f"{key}={','.join(map(quoted_path, paths))}"
    return f"++{override}" if OPEN_ENDED.match(key) else override


def _is_group(key: str, folders: Sequence[Path]) -> bool:
    return "/" in key or any((folder / key.partition("@")[0]).is_dir() for folder in folders)


def _adding_or_setting(override: str, folders: Sequence[Path]) -> str:
    """Hydra refuses `+KEY=` for a key that exists, as one may that a released script had to add."""
    adds = re.match(r"\+([^+=]+)=", override)
    return f"+{override}" if adds and not _is_group(adds[1], folders) else override


def _quoted_list(text: str) -> str:
    """Quote the paths in `[A,B]`, `A,B` or `A`. Quoted ones and mappings stay as they are."""
    whole = text.startswith("[") and text.endswith("]")
    items = filter(None, _split(text[1:-1] if whole else text))
    written = re.compile(r"""['"].*|\{\s*\w+\s*:.*\}""")
    return f"[{','.join(item if written.fullmatch(item) else quoted_path(item) for item in items)}]"


def _split(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes. An apostrophe within a word is no quote."""
    parts, depth = [""], 0
    for token in re.findall(r"""(?<![^\s,:\[{])(?:'[^']*'|"[^"]*")|.""", text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _parse(override: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except OverrideParseException as error:
        raise EegtlError(
            f"Cannot read the setting {override!r}. Write KEY=VALUE, lists as [a,b], and put text "
            f"with special characters in quotes. ({str(error).splitlines()[0]})"
        ) from error


def _values(override: Override) -> list[str]:
    if override.is_choice_sweep():
        return [text.strip("'\"") for text in override.sweep_string_iterator()]
    if override.is_sweep_override():
        return []
    return [override.get_value_element_as_str().strip("'\"")]


def data_overrides(overrides: Sequence[str]) -> dict[str, Any]:
    """Read `data.KEY=VALUE` or `KEY=VALUE` settings, for commands that compose nothing."""
    prefixed = [f"data.{override.removeprefix('data.')}" for override in overrides]
    parsed = [_parse(_rewrite(override, sweep=False)) for override in prefixed]
    for override in parsed:
        if override.is_sweep_override():
            raise EegtlError(f"Write a list in brackets: {override.key_or_group}=[a,b].")
    return {override.key_or_group.removeprefix("data."): override.value() for override in parsed}


@dataclass(frozen=True)
class Labels:
    """What a job adds to the names of its dataset and of its pipelines."""

    dataset: str = ""
    pipeline: str = ""

    @classmethod
    def of(cls, settings: Mapping[str, object]) -> Self:
        def label(of_dataset: bool) -> str:
            keys = [key for key in settings if bool(_OF_THE_DATASET.match(key)) == of_dataset]
            named = (f"{key}={_brief(key, str(settings[key]))}" for key in keys)
            return f" [{', '.join(named)}]" if keys else ""

        return cls(dataset=label(True), pipeline=label(False))


def _brief(key: str, value: str) -> str:
    """A list of datasets may be long, and the results name them in a column of their own."""
    if key != "extra_sources" or len(value) <= 40:
        return value
    return f"...{value[-24:]} #{zlib.crc32(value.encode()):08x}"


def keys_to_label(swept: Mapping[str, list[str]], experiments: Mapping[str, Path]) -> list[str]:
    """Return the swept settings whose rows would otherwise replace each other."""

    def needs_label(key: str, values: list[str]) -> bool:
        if key == "data.path":
            return len({Path(value).name for value in values}) < len(values)
        if key == "experiment":
            files = [yaml.safe_load(experiments[name].read_bytes()) or {} for name in values]
            return len({repr([file.get(k) for k in _PROTOCOL_KEYS]) for file in files}) > 1
        return not _DISTINCT.match(key)

    return [key for key, values in swept.items() if needs_label(key, values)]
