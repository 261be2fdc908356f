"""From a composed configuration to all the trials of a job, in one pass."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from eegtl.api.configs import CONF, data_preset, listed, options, plain
from eegtl.data.alerts import warn_of_data
from eegtl.data.borrowing import as_sources_for, borrow_for, load_for_recording, size_in_words
from eegtl.data.load import load_dataset, make_dataset
from eegtl.data.paradigms import cue_time
from eegtl.data.recording import naming
from eegtl.data.settings import DataSettings, resolve_settings
from eegtl.data.sources import moabb
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Datasets:
    """The sessions of `data`, of `source_data` if that is set, and of `extra_sources`."""

    targets: Sequence[Trials]
    sources: Sequence[Trials] | None
    borrowed: Sequence[Trials]


def load_datasets(
    cfg: DictConfig, given: Sequence[Trials] | None = None, folders: Sequence[Path] = (CONF,)
) -> Datasets:
    """Load all that a job reads; `given` stands in for `data`. No source may hold a target."""
    targets = make_dataset(given) if given else load_data(cfg)

    sources = None
    if cfg.get("source_data") and cfg.protocol != "fit":  # fitting refuses source_data
        as_loaded = load_data(cfg, "source_data", targets[0].info.paradigm)
        sources = as_sources_for(targets, as_loaded)

    borrowed = load_extra_sources(cfg, targets, folders)
    return Datasets(targets, sources, borrowed)


def load_data(cfg: DictConfig, key: str = "data", paradigm: str | None = None) -> list[Trials]:
    """Load `data` or `source_data`; `paradigm=p300` is short for `data.paradigm=p300`."""
    settings = plain(cfg[key])
    chosen = OmegaConf.select(cfg, "paradigm.name") or paradigm
    if chosen and not cfg.get("needs_paradigm") and settings.get("paradigm", "auto") == "auto":
        settings["paradigm"] = chosen
    if cfg.protocol == "fit" and settings.get("causal", "auto") == "auto":
        settings["causal"] = True
    resolved = resolve_settings(settings, default_paradigm=chosen or "mi")
    if cfg.like is None:
        dataset = load_dataset(resolved)
    else:
        dataset = load_for_recording(resolved, Path(str(cfg.like)).expanduser())
    info = dataset[0].info
    if cfg.protocol == "fit" and cfg.like is None and info.window and cue_time(info.window[0]):
        warn_of_data(
            f"The decoder will cut its trials {info.window[0]:g} to {info.window[1]:g} s after "
            f"each marker, as in {info.dataset}. If your markers mark the cue and not the start "
            f"of the trial, that is too late: fit with like=YOUR_RECORDING."
        )
    _, n_chans, n_times = dataset[0].X.shape
    logger.info(
        f"{info.dataset}{' (simulated)' if info.simulated else ''}: "
        f"{size_in_words(dataset)} of {n_chans} channels x {n_times} samples; "
        f"classes {', '.join(info.classes)}."
    )
    return dataset


def load_extra_sources(
    cfg: DictConfig, dataset: Sequence[Trials], folders: Sequence[Path] = (CONF,)
) -> list[Trials]:
    """Load `extra_sources`, brought to the classes, window, band, rate and channels of `data`."""
    if cfg.extra_sources is None:
        return []
    wanted, with_window = [], []
    for entry in listed(cfg.extra_sources):
        settings = _extra_source(entry, dataset[0].info.paradigm, folders)
        if settings.source == "moabb" and cfg.data.source == "moabb" and not settings.path:
            downloads = resolve_settings(plain(cfg.data)).path
            settings = replace(settings, path=downloads)
        wanted.append(settings)
        if isinstance(entry, dict) and "window" in entry:
            with_window.append(settings)
    return borrow_for(dataset, wanted, with_window)


def _extra_source(entry: Any, paradigm: str, folders: Sequence[Path]) -> DataSettings:
    """Read a folder, preset or MOABB class, or a mapping with one as `data` and `data.*` keys."""
    keys = dict(entry) if isinstance(entry, dict) else {"data": entry}
    name, presets = str(keys.pop("data", "files")), options("data", folders)
    with naming(f"extra_sources: {entry}"):
        if name in presets and (isinstance(entry, dict) or not Path(name).is_dir()):
            base = data_preset(name, presets)
        elif Path(name).expanduser().is_dir():
            base = {"source": "files", "path": name}
        elif name.isidentifier():
            moabb.check_name(name, "folder, data preset or MOABB dataset", others=presets)
            base = {"source": "moabb", "name": name}
        else:
            raise EegtlError("There is no such folder.")
        return resolve_settings(base | keys, default_paradigm=paradigm)
