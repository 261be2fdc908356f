"""A configuration from the command line's words, or from Python values."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from eegtl import registry
from eegtl.api.configs import CONF, options
from eegtl.api.overrides import (
    OPEN_ENDED,
    PARTS,
    default_out,
    implied_data,
    literal,
    prepare_overrides,
)
from eegtl.errors import EegtlError, unknown_name
from eegtl.instantiate import reference_to

# `["trainer.max_epochs=40"]`, or `{"trainer.max_epochs": 40}`.
Overrides = Sequence[str] | Mapping[str, Any]


def configuration(*layers: Overrides) -> DictConfig:
    """Compose the configuration, leaving alone any Hydra application that the caller is in.

    Python values are set as they are, after all words. Only the name of a preset is a word.
    """
    words: list[str] = []
    values: dict[str, Any] = {}
    for layer in layers:
        if not isinstance(layer, Mapping):
            words += as_words(layer)
            continue
        for key, value in _flattened(layer):
            if key != "pipeline" and (CONF / key.partition("@")[0]).is_dir():
                words.append(f"{key}={_preset_name(value)}")
            else:
                values["pipelines" if key == "pipeline" else key] = _plain(key, value)
    given = dict(word.partition("=")[::2] for word in words) | values
    as_text = {key: [str(value)] for key, value in given.items()}
    words += implied_data(as_text)
    if "out" not in given and {"data.path", "data.name"} & values.keys():
        values["out"] = default_out(as_text)
    state = GlobalHydra.instance()
    callers, state.hydra = state.hydra, None
    try:
        with plain_errors(), initialize_config_dir(str(CONF), version_base="1.3"):
            cfg = compose("config", prepare_overrides(words))
            for key, value in values.items():
                _set(cfg, key, value)
            return cfg
    finally:
        GlobalHydra.instance().hydra = callers


def as_words(overrides: Overrides) -> list[str]:
    """Return the overrides as a list; of a mapping, each as `KEY=`."""
    if isinstance(overrides, Mapping):
        return [f"{key}=" for key, _ in _flattened(overrides)]
    return [overrides] if isinstance(overrides, str) else list(overrides)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn Hydra's complaints about the configuration into one message."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        if unknown := re.match(r"Could not override '([^']+)'", str(error)):
            raise unknown_name("setting", unknown[1], _settings_near(unknown[1])) from error
        raise EegtlError(str(error).split("\nConfig search path")[0].strip()) from error


def _flattened(values: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """`{"trainer": {"patience": 5}}` means `{"trainer.patience": 5}`."""
    for key, value in values.items():
        if isinstance(value, Mapping) and (CONF / key).is_dir():
            yield from ((f"{key}.{inner}", item) for inner, item in value.items())
        else:
            yield key, value


def _preset_name(value: Any) -> str:
    if registry.is_network(value):
        name = registry.name_of(value) or registry.import_path(value).replace("<locals>.", "")
        registry.added[name] = value
        return name
    if registry.is_network(type(value)):
        raise EegtlError(
            f"The model is an instance of {type(value).__name__}. Pass the class, since each fold "
            "builds its own network; the constructor's arguments go into model.options."
        )
    if not isinstance(value, str | int):
        raise EegtlError(f"Expected a preset's name or a network's class, not {type(value)}.")
    return str(value)


def _plain(key: str, value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | os.PathLike):
        return literal(os.fspath(value))
    if isinstance(value, Mapping):
        return {name: _plain(key, item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(key, item) for item in value]
    if isinstance(value, int | float | None):
        return value
    if PARTS.match(key) or key.startswith("pipeline."):
        return reference_to(value)
    raise EegtlError(f"{key} takes numbers, text, lists and mappings, not {value!r}.")


def _set(cfg: DictConfig, key: str, value: Any) -> None:
    section, _, name = key.rpartition(".")
    parent = OmegaConf.select(cfg, section) if section else cfg
    if not (OPEN_ENDED.match(key) or (isinstance(parent, DictConfig) and name in list(parent))):
        raise unknown_name("setting", key, _settings_near(key))
    with open_dict(cfg):
        OmegaConf.update(cfg, key, value, merge=bool(OPEN_ENDED.match(key)), force_add=True)


def _settings_near(key: str) -> list[str]:
    """The settings of the section that `key` is in, or else those of the top level."""
    section = key.partition(".")[0]
    group = section.removeprefix("source_")
    keys = {name for path in options(group).values() for name in _keys(path)}
    if keys and "." in key:
        return sorted(f"{section}.{name}" for name in keys)
    groups = [path.name for path in CONF.iterdir() if path.is_dir() and path.name != "hydra"]
    return sorted({*_keys(CONF / "config.yaml"), *groups})


def _keys(path: Any) -> list[Any]:
    return [key for key in OmegaConf.load(path) if key not in ("defaults", "hydra", "_target_")]
