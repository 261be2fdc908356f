"""One of eegtl's own trainings, from its first epoch or from a checkpoint."""

import importlib.util
import inspect
import logging
import shutil
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from eegtl.errors import EegtlError, check_choice
from eegtl.instantiate import instantiate
from eegtl.progress import say_once
from eegtl.training.augmentations import build_augmentations
from eegtl.training.batches import ArrayDataModule
from eegtl.training.callbacks import Curves, EpochSeeds, History, Pace, seed_generators
from eegtl.training.devices import (
    choose_accelerator,
    device_name,
    exact_arithmetic,
    keep_freed_memory,
    release_freed_memory,
    training_device,
)
from eegtl.training.module import NetworkModule, default_scheduler
from eegtl.training.objective import build_objective
from eegtl.training.optimizers import Length, build_optimizer, build_schedulers
from eegtl.training.parts import build, listed, target_of
from eegtl.training.resume import Resume
from eegtl.training.settings import TrainingSettings
from eegtl.training.store import CHECKPOINT, note_circumstances

_ONE_DEVICE = "A run gives each training one device, and runs folds side by side: see `jobs`."
# The arguments of Lightning's Trainer that a run must set itself.
_RESERVED = {
    **dict.fromkeys(("devices", "num_nodes", "strategy"), _ONE_DEVICE),
    **{
        name: f"Set trainer.{name} instead."
        for name in ("accelerator", "callbacks", "logger", "max_epochs", "max_steps")
    },
}


def fit_network(
    network: nn.Module,
    data: ArrayDataModule,
    settings: TrainingSettings,
    folder: Path | None = None,
    title: str = "training",
) -> list[dict[str, float]]:
    """Train `network` in place and return a row of metrics per epoch.

    The network ends on the CPU, in evaluation mode, with its best weights. Parameters that need
    no gradient stay as they are. With a `folder`, curves and checkpoints go there, and a
    checkpoint found there is resumed. The caller's random streams stay as they are.
    """
    keep_freed_memory()
    release_freed_memory()
    settings = settings.in_epochs(len(data.train_dataloader()))
    device = training_device(settings.accelerator)
    if folder is not None:
        say_once(f"Training on {device_name(device)}.")
        note_circumstances(folder, device=device_name(device))
    history = History(settings.patience)
    with _quiet_lightning(), isolate_rng(include_cuda=False):
        seed_generators(data.seed, torch.device("cpu"))  # for the objective's first weights
        module = NetworkModule(
            network.train(),
            objective=build_objective(settings.objective),
            optimizer=settings.optimizer,
            scheduler=_scheduler(settings),
            learning_rate=settings.learning_rate,
            weight_decay=settings.weight_decay,
        )
        callbacks = _callbacks(settings, data, history, folder, title)
        trainer = Trainer(**_arguments(settings, device, callbacks, folder))
        with _honouring_signals(trainer), exact_arithmetic():
            trainer.fit(module, datamodule=data)
    # Lightning's objects refer to each other, and would hold the data until a full collection.
    data.release()
    if history.best_weights:
        network.load_state_dict(history.best_weights)
    network.cpu().eval().zero_grad()
    return history.rows


def check_training(settings: TrainingSettings) -> None:
    """Raise now whatever in the settings would stop a training later."""
    choose_accelerator(settings.accelerator)
    for name in settings.lightning:
        check_choice("argument of Lightning's Trainer", name, inspect.signature(Trainer).parameters)
        if name in _RESERVED:
            raise EegtlError(f"trainer.lightning.{name} cannot be set. {_RESERVED[name]}")
    for part in listed(settings.logger):
        if part == "tensorboard" and not importlib.util.find_spec("tensorboard"):
            raise EegtlError("trainer.logger=tensorboard needs `pip install tensorboard`.")
        if not isinstance(part, str):
            # Not built: a logger may open a connection, or make a folder.
            _check_class(target_of(part), Logger, "logger")
    with isolate_rng(include_cuda=False):
        build_augmentations(settings.augmentations)
        with _blaming("objective"):
            build_objective(settings.objective)
        with _blaming("optimizer"):
            weights = [nn.Parameter(torch.zeros(2, 2))]
            rates = settings.learning_rate, settings.weight_decay
            optimizer = build_optimizer(settings.optimizer, weights, *rates)
        with _blaming("scheduler"):
            build_schedulers(_scheduler(settings), optimizer, Length(settings.max_epochs, 10))
        with _blaming("callbacks"):
            for part in listed(settings.callbacks):
                _check_class(type(build(part)), Callback, "callback")


def _check_class(found: Any, wanted: type, kind: str) -> None:
    if isinstance(found, type) and not issubclass(found, wanted):
        raise EegtlError(
            f"A {kind} must be a subclass of {wanted.__name__} from lightning.pytorch, and "
            f"{found.__module__}.{found.__name__} is none."
        )


@contextmanager
def _blaming(setting: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # constructors reject bad settings with every kind of exception
        raise EegtlError(f"trainer.{setting}: {error}") from error


def _scheduler(settings: TrainingSettings) -> Any:
    if settings.scheduler == "auto":
        return default_scheduler(settings.optimizer, by_step=bool(settings.max_steps))
    return settings.scheduler


def _callbacks(
    settings: TrainingSettings,
    data: ArrayDataModule,
    history: History,
    folder: Path | None,
    title: str,
) -> list[Callback]:
    """In this order: a checkpoint precedes all else in an epoch, and the history sees all logs."""
    own = [build(part) for part in listed(settings.callbacks)]
    # Without a folder it is a probe, whose steps cost far less than the forecast's.
    pace = Pace(history, title, forecast=folder is not None)
    callbacks = [EpochSeeds(data._epoch_seed), *own, history, pace]
    if folder is None:
        return callbacks
    boards = []
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    if "tensorboard" in listed(settings.logger):
        boards.append(TensorBoardLogger(folder, name="tensorboard", version=""))
    resume = Resume(folder / CHECKPOINT, history, own, settings.checkpoint_seconds, title)
    return [resume, *callbacks, Curves(history, folder, boards)]


def _arguments(
    settings: TrainingSettings, device: torch.device, callbacks: list[Callback], folder: Path | None
) -> dict[str, Any]:
    """Return the arguments of Lightning's Trainer."""
    # Trainings side by side must not compete for a logger's next version number.
    place = {} if folder is None else {"save_dir": str(folder), "version": folder.name}
    loggers = [
        build(each, **place) for each in listed(settings.logger) if not isinstance(each, str)
    ]
    if settings.callbacks and not loggers:
        loggers = [DummyLogger()]  # callbacks take one for granted

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    own = instantiate(settings.lightning)
    return {
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "precision": "bf16-mixed" if settings.precision == "bfloat16" else "32-true",
        "max_epochs": settings.max_epochs,
        "num_sanity_val_steps": 0,
        "inference_mode": False,
        "default_root_dir": folder,
        "logger": loggers or False,
        "callbacks": callbacks,
        "enable_checkpointing": has(Checkpoint),
        "enable_progress_bar": has(ProgressBar),
        "enable_model_summary": has(ModelSummary),
        **own,
        # One process, even inside a SLURM job: Lightning must not take over the allocation.
        "plugins": [LightningEnvironment(), *listed(own.get("plugins"))],
    }


@contextmanager
def _honouring_signals(trainer: Trainer) -> Iterator[None]:
    """Leave signals to the caller.

    Lightning would turn Ctrl-C into an exit, and SIGTERM into status 0, even under submitit, which
    ignores SIGTERM and queues the job again on SIGUSR2. It has no setting for this.
    """
    vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise stop.__context__ from None
        raise


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide the banners and advice that Lightning prints for each of hundreds of trainings."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
