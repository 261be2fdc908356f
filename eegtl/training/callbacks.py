"""What eegtl's own trainings add to Lightning's: seeds, early stopping, curves and progress."""

import csv
import io
import logging
import math
import random
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger
from torch import Tensor

from eegtl.atomic import write_whole
from eegtl.errors import EegtlError
from eegtl.progress import ROUTINE, Stepped, duration, report

_REPORT_SECONDS, _PACE_SECONDS, _CURVE_SECONDS = 15.0, 0.5, 5.0

logger = logging.getLogger(__name__)


class EpochSeeds(Callback):
    """Seeds each epoch by itself, so that a resumed training repeats an undisturbed one."""

    def __init__(self, seed_of: Callable[[int], int | None]) -> None:
        self.seed_of = seed_of

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        seed = self.seed_of(trainer.current_epoch)
        if seed is not None:
            seed_generators(seed, module.device)


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed the global generators, from which dropout and a user's parts draw."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if device.type == "cpu":
        # Seeding every kind of device takes as long as a small network's step.
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)


class History(Callback):
    """Records each epoch, keeps the weights with the lowest validation loss, and stops early.

    Attributes
    ----------
    rows : list of dict
        For each finished epoch, its number, its seconds, and all that was logged in it.
    best_epoch : int
        -1 until an epoch is validated. `best_weights` is empty until then.
    """

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.rows: list[dict[str, float]] = []
        self.best_epoch = -1
        self.best_weights: dict[str, Tensor] = {}

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self._started, self._validated = time.perf_counter(), False

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._validated = True

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        epoch = len(self.rows)
        row = {"epoch": float(epoch)}
        for name, value in trainer.callback_metrics.items():
            # Lightning keeps the last validation's values through epochs that have none.
            if self._validated or not name.startswith("val_"):
                row[name] = float(value)
        row["epoch"] = epoch
        if not all(math.isfinite(row.get(name, 0)) for name in ("train_loss", "val_loss")):
            raise EegtlError(
                f"The loss is not finite in epoch {epoch + 1}. Lower trainer.learning_rate, or "
                "look for huge values in the data with `eegtl inspect`."
            )
        if "val_loss" in row:
            if self.best_epoch < 0 or row["val_loss"] < self.rows[self.best_epoch]["val_loss"]:
                self.best_epoch = epoch
                self.best_weights = {k: v.clone() for k, v in module.network.state_dict().items()}
            if epoch - self.best_epoch >= self.patience:
                trainer.should_stop = True
        self.rows.append({**row, "seconds": time.perf_counter() - self._started})


class Curves(Callback):
    """Writes the history to metrics.csv and to loggers; after a resume, all of it again."""

    def __init__(self, history: History, folder: Path, loggers: Sequence[Logger]) -> None:
        self.history, self.folder, self.loggers = history, folder, loggers
        self.n_logged = 0
        self.written = time.monotonic()

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        if self.history.rows and time.monotonic() - self.written >= _CURVE_SECONDS:
            self._write()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._write()
        for each in self.loggers:
            each.finalize("success")

    def _write(self) -> None:
        rows = [{**row, "step": row["epoch"]} for row in self.history.rows]
        text = io.StringIO()
        table = csv.DictWriter(text, sorted({name for row in rows for name in row}))
        table.writeheader()
        table.writerows(rows)
        write_whole(self.folder / "metrics.csv", text.getvalue())
        for row in self.history.rows[self.n_logged :]:
            for each in self.loggers:
                each.log_metrics(row, step=int(row["epoch"]))
        self.n_logged, self.written = len(rows), time.monotonic()


class Pace(Callback):
    """Tells the user how long this training has left, and the run's forecast how fast it goes."""

    def __init__(self, history: History, title: str, forecast: bool) -> None:
        self.history, self.title, self.forecast = history, title, forecast
        self.reported = self.timed = time.monotonic()
        self.n_steps: int | None = None

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self.n_steps is None:  # it may have compiled kernels, so it says nothing of the pace
            self.timed, self.n_steps = time.monotonic(), 0
            return
        self.n_steps += 1
        if time.monotonic() - self.timed >= _PACE_SECONDS:
            self._report_steps()

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        rows, now = self.history.rows, time.monotonic()
        if now - self.reported < _REPORT_SECONDS or len(rows) < 2:
            return
        n_epochs = trainer.max_epochs or 0
        pace = fmean(row["seconds"] for row in rows[1:][-10:])
        left = duration(pace * (n_epochs - len(rows)))
        logger.info(
            f"  {self.title}: epoch {len(rows)}/{n_epochs}, at most {left} left", extra=ROUTINE
        )
        self.reported = now

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._report_steps()

    def _report_steps(self) -> None:
        now = time.monotonic()
        if self.forecast:
            report(Stepped(self.n_steps or 0, now - self.timed))
        self.timed, self.n_steps = now, 0
