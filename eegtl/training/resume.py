"""The checkpoint from which a killed training goes on, as if nothing had happened."""

import copy
import io
import logging
import time
import warnings
import zipfile
from collections import OrderedDict, defaultdict, deque
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer

from eegtl.atomic import write_whole
from eegtl.training.callbacks import History

# Version 1 had no number, and only the network, the optimiser and the history.
FORMAT_VERSION = 2

logger = logging.getLogger(__name__)


class Resume(Callback):
    """Saves between epochs, by the clock: an epoch can take less time than a checkpoint.

    Lightning's own checkpoints are written before an epoch's schedulers have stepped, and hold no
    random state. This one is written as the next epoch starts, so it must be the first callback.
    """

    def __init__(
        self, path: Path, history: History, callbacks: list[Callback], seconds: float, title: str
    ) -> None:
        self.path, self.history, self.callbacks = path, history, callbacks
        self.seconds, self.title = seconds, title
        self.saved = time.monotonic()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not self.path.exists():
            return
        fresh = copy.deepcopy(self._progress(trainer, module))
        try:
            self._restore(_read(self.path), trainer, module)
        except Exception as error:  # torch reports a damaged file with every kind of exception
            self._restore(fresh, trainer, module)
            aside = self.path.replace(self.path.with_suffix(".unreadable"))
            logger.warning(
                f"The checkpoint {self.path} is damaged, does not fit this training, or holds more "
                f"than tensors and plain values ({type(error).__name__}). It is set aside as "
                f"{aside.name}, and this training starts again."
            )
        else:
            logger.info(f"  {self.title}: resuming at epoch {len(self.history.rows)}")

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        if not self.history.rows or time.monotonic() - self.saved < self.seconds:
            return
        buffer = io.BytesIO()
        torch.save(self._progress(trainer, module), buffer)
        write_whole(self.path, buffer.getvalue())
        self.saved = time.monotonic()

    def _restore(self, progress: dict[str, Any], trainer: Trainer, module: Any) -> None:
        self.history.rows = progress["history"]
        n_epochs = len(self.history.rows)
        self.history.best_epoch, self.history.best_weights = -1, {}
        if any("val_loss" in row for row in self.history.rows):
            self.history.best_epoch = progress["best_epoch"]
            self.history.best_weights = progress["best_weights"]
            module.network.load_state_dict(progress["best_weights"])  # to see that they fit
        n_steps = progress.get("n_steps", n_epochs * trainer.num_training_batches)
        _set_counters(trainer, n_epochs, n_steps)
        module.network.load_state_dict(progress["weights"])
        trainer.optimizers[0].load_state_dict(progress["optimizer"])
        _check_moments(trainer.optimizers[0])
        if "format_version" not in progress:
            _wind_on_schedulers(trainer, n_epochs, n_steps)
            return
        module.objective.load_state_dict(progress["objective"])
        for each, state in zip(trainer.lr_scheduler_configs, progress["schedulers"], strict=True):
            each.scheduler.load_state_dict(state)
        for callback in self.callbacks:
            # One that only watches may have been added since.
            if callback.state_key in progress["callbacks"]:
                callback.load_state_dict(progress["callbacks"][callback.state_key])
        torch.set_rng_state(progress["random"])

    def _progress(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "weights": module.network.state_dict(),
            "objective": module.objective.state_dict(),
            "optimizer": trainer.optimizers[0].state_dict(),
            "schedulers": [each.scheduler.state_dict() for each in trainer.lr_scheduler_configs],
            "callbacks": {each.state_key: each.state_dict() for each in self.callbacks},
            "history": self.history.rows,
            "best_epoch": self.history.best_epoch,
            "best_weights": self.history.best_weights,
            "n_steps": trainer.global_step,
            "random": torch.get_rng_state(),
        }


def _read(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        # torch writes checksums, and does not read them.
        if archive.testzip() is not None:
            raise ValueError("A checksum does not match.")
    with torch.serialization.safe_globals(_plain_containers()):
        return torch.load(path, "cpu", weights_only=True)


def _check_moments(optimizer: torch.optim.Optimizer) -> None:
    """An optimiser loads the state of other weights without a word, and fails at its next step."""
    if not type(optimizer).__module__.startswith("torch."):
        return  # others may keep their moments in any shape
    for weights, state in optimizer.state.items():
        for name in ("exp_avg", "exp_avg_sq", "momentum_buffer"):
            moment = state.get(name)
            if moment is not None and moment.shape != weights.shape:
                raise ValueError(f"The optimiser's {name} does not fit its weights.")


def _plain_containers() -> list[Any]:
    """What the state of a scheduler or a callback may hold beside tensors. None of it runs code."""
    dtypes = [type(np.dtype(kind)) for kind in ("bool", "int32", "int64", "float32", "float64")]
    numpy = [np.dtype, np.ndarray, np.zeros(1).__reduce__()[0], np.float64(0).__reduce__()[0]]
    return [OrderedDict, defaultdict, deque, dict, list, *numpy, *dtypes]


def _set_counters(trainer: Trainer, n_epochs: int, n_steps: int) -> None:
    """Make `trainer.current_epoch` and `trainer.global_step` count from the training's start."""
    epochs: Any = trainer.fit_loop.epoch_progress
    steps = trainer.fit_loop.epoch_loop
    for counter in (epochs.current, epochs.total):
        counter.ready = counter.started = counter.processed = counter.completed = n_epochs
    steps.automatic_optimization.optim_progress.optimizer.step.total.completed = n_steps
    steps._batches_that_stepped = n_steps


def _wind_on_schedulers(trainer: Trainer, n_epochs: int, n_steps: int) -> None:
    for each in trainer.lr_scheduler_configs:
        each.scheduler.last_epoch = (n_steps if each.interval == "step" else n_epochs) - 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a step before the optimiser's first
            each.scheduler.step()  # type: ignore[call-arg]
