"""`eegtl train`: Hydra composes the configuration and launches the jobs."""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from eegtl import registry
from eegtl.api.compose import plain_errors
from eegtl.api.configs import CONF
from eegtl.api.overrides import Labels, labels_of_params, prepare_overrides
from eegtl.errors import check_choice, describe
from eegtl.progress import show_progress

_FLAGS_WITH_VALUE = ("-cd", "--config-dir", "-c", "--cfg", "-p", "--package", "-i", "--info")
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def train(arguments: Sequence[str]) -> None:
    # The libraries make a million lasting objects, and each full collection walks them all.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    flags, overrides, folders = _split(arguments)
    sweep = bool({"-m", "--multirun"} & set(flags)) or "hydra.mode=MULTIRUN" in overrides
    overrides = prepare_overrides(overrides, sweep=sweep, folders=folders)
    # Hydra then raises errors instead of printing a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    original, sys.argv = sys.argv, ["eegtl train", *overrides, *flags]
    # A single job runs after Hydra has returned, which would add a line to its errors.
    jobs: list[Callable[[], object]] = []
    unreported: dict[Path, None] = {}
    known = dict(registry.added)

    def task(cfg: DictConfig) -> float | None:
        from eegtl.api.job import run_job

        registry.added.update(known)  # a launcher's process has imported nothing
        if sweep:
            return _run_in_sweep(cfg, unreported)
        jobs.append(partial(run_job, cfg, **_circumstances(cfg)))
        return None

    try:
        with plain_errors(), _help_as_text():
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
            for job in jobs:
                job()
    except KeyboardInterrupt:
        unreported.clear()
        raise
    finally:
        sys.argv = original
        _report(unreported)


@contextmanager
def _help_as_text() -> Iterator[None]:
    """From Python 3.14, argparse refuses the object that Hydra 1.3 gives as one option's help."""
    parser: Any = argparse.ArgumentParser
    add_argument = parser.add_argument

    def with_text(self: object, *names: str, **options: Any) -> object:
        if not isinstance(options.get("help"), str | None):
            options["help"] = "Install or uninstall shell completion"
        return add_argument(self, *names, **options)

    if sys.version_info >= (3, 14):
        parser.add_argument = with_text
    try:
        yield
    finally:
        parser.add_argument = add_argument


def _run_in_sweep(cfg: DictConfig, unreported: dict[Path, None]) -> float | None:
    """Run one job, and return what Hydra's sweeper may know of it. That is never a test score."""
    from eegtl.api.job import run_job

    show_progress()
    # Other launchers' jobs may outlive this process, so each of those writes the report.
    report_later = HydraConfig.get().runtime.choices["hydra/launcher"] == "basic"
    if report_later and cfg.protocol != "fit":
        unreported[Path(str(cfg.out)).expanduser()] = None
    try:
        score = _score_if_wanted(cfg)
        run_job(cfg, report=not report_later, **_circumstances(cfg))
    except Exception as error:
        # Hydra goes on with the other jobs, and raises the first failure only at the end.
        logging.getLogger(__name__).error(f"A job failed: {describe(error)}")
        raise
    return score


def _score_if_wanted(cfg: DictConfig) -> float | None:
    """It costs trainings of its own, and Hydra's plain sweeper does not read it."""
    from eegtl.api.job import score_on_sources
    from eegtl.evaluation.validation import NoSourceScore

    check_choice("value of source_score", cfg.source_score, ("auto", True, False))
    settings = HydraConfig.get()
    optimises = not settings.sweeper["_target_"].endswith("basic_sweeper.BasicSweeper")
    needed = optimises if cfg.source_score == "auto" else cfg.source_score
    if needed:
        return score_on_sources(cfg, **_circumstances(cfg))
    if cfg.source_score == "auto" and settings.callbacks:  # which may read it too
        with suppress(NoSourceScore):
            return score_on_sources(cfg, **_circumstances(cfg))
    return None


def _report(folders: Iterable[Path]) -> None:
    for folder in folders:
        from eegtl.api.job import report_sweep

        report_sweep(folder)


def _circumstances(cfg: DictConfig) -> dict[str, Any]:
    """Return what only Hydra knows of the job."""
    settings = HydraConfig.get()
    runtime = settings.runtime
    folders = [
        Path(str(files(source.path)) if source.schema == "pkg" else source.path)
        for source in runtime.config_sources
        if source.schema in ("file", "pkg") and source.provider != "hydra"
    ]
    given = dict(item.lstrip("+").partition("=")[::2] for item in settings.overrides.task)
    keys = list(cfg.label_by)
    if settings.mode == RunMode.MULTIRUN:  # a sweep may be written in a file too
        keys += labels_of_params(settings.sweeper.get("params") or {}, folders[::-1])
    swept = {key: given.get(key, "").strip("'") or OmegaConf.select(cfg, key) for key in keys}
    return {
        "folders": folders[::-1],
        "labels": Labels.of(swept),
        "in_parallel_sweep": runtime.choices["hydra/launcher"] in ("joblib", "submitit_local"),
    }


def _split(arguments: Sequence[str]) -> tuple[list[str], list[str], list[Path]]:
    """Return Hydra's own flags, the overrides, and the folders that hold configuration."""
    flags: list[str] = []
    overrides: list[str] = []
    folders = [CONF]
    for previous, argument in zip(("", *arguments), arguments, strict=False):
        is_flag = argument.startswith("-") or previous in _FLAGS_WITH_VALUE
        (flags if is_flag else overrides).append(argument)
        if previous in ("-cd", "--config-dir") or argument.startswith("--config-dir="):
            folders.append(Path(argument.removeprefix("--config-dir=")))
    return flags, overrides, folders
