"""`eegtl train`: Hydra composes the configuration and launches the jobs."""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from eegtl import registry
from eegtl.api.compose import plain_errors
from eegtl.api.configs import CONF
from eegtl.api.overrides import Labels, prepare_overrides
from eegtl.errors import describe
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
    try:
        with plain_errors(), _help_as_text():
            # A single job runs after Hydra has returned, which would add a line to its errors.
            jobs: list[Callable[[], object]] = []
            known = dict(registry.added)

            def task(cfg: DictConfig) -> None:
                registry.added.update(known)  # a launcher's process has imported nothing
                if sweep:
                    _run_in_sweep(cfg)
                else:
                    jobs.append(_job(cfg))

            hydra.main(str(CONF), "config", version_base="1.3")(task)()
            for job in jobs:
                job()
    finally:
        sys.argv = original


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


def _run_in_sweep(cfg: DictConfig) -> None:
    show_progress()
    try:
        _job(cfg)()
    except Exception as error:
        # Hydra goes on with the other jobs, and raises the first failure only at the end.
        logging.getLogger(__name__).error(f"A job failed: {describe(error)}")
        raise


def _job(cfg: DictConfig) -> Callable[[], object]:
    from eegtl.api.job import run_job

    runtime = HydraConfig.get().runtime
    folders = [
        Path(str(files(source.path)) if source.schema == "pkg" else source.path)
        for source in runtime.config_sources
        if source.schema in ("file", "pkg") and source.provider != "hydra"
    ]
    given = dict(item.lstrip("+").partition("=")[::2] for item in HydraConfig.get().overrides.task)
    swept = {
        key: given.get(key, "").strip("'") or OmegaConf.select(cfg, key) for key in cfg.label_by
    }
    return partial(
        run_job,
        cfg,
        folders=folders[::-1],
        labels=Labels.of(swept),
        in_parallel_sweep=runtime.choices["hydra/launcher"] in ("joblib", "submitit_local"),
    )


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
