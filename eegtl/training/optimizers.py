"""The optimiser of a training, and the schedule of its learning rate."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from eegtl.errors import EegtlError, check_choice
from eegtl.training.parts import build, listed

_OPTIMIZERS: dict[str, Any] = {
    "adamw": torch.optim.AdamW,
    "sgd": partial(torch.optim.SGD, momentum=0.9),
}
# In a scheduler's mapping, these are for Lightning and not for the constructor.
_TIMING = ("interval", "frequency", "monitor")


def build_optimizer(
    part: Any, parameters: list[torch.nn.Parameter], learning_rate: float, weight_decay: float
) -> Optimizer:
    """Build an optimiser. It gets the rate and the decay unless it sets its own."""
    if len(listed(part)) != 1:
        raise EegtlError(f"A training takes one optimizer, not {len(listed(part))}.")
    (part,) = listed(part)
    if isinstance(part, str):
        check_choice("optimizer", part, _OPTIMIZERS)
        fused = all(each.device.type in ("cpu", "cuda") for each in parameters)
        part = partial(_OPTIMIZERS[part], fused=fused)
    _check_recipe(part, "optimizer", "the parameters")
    optimizer = build(part, parameters, lr=learning_rate, weight_decay=weight_decay)
    if not isinstance(optimizer, Optimizer):
        raise EegtlError(f"The optimizer is a {type(optimizer).__name__}, not one of torch.optim.")
    return optimizer


@dataclass(frozen=True)
class Length:
    """How long a training lasts. Either number may be infinite."""

    epochs: float
    steps_per_epoch: float

    @classmethod
    def of(cls, trainer: Trainer) -> "Length":
        steps = trainer.estimated_stepping_batches
        steps_per_epoch = trainer.num_training_batches / trainer.accumulate_grad_batches
        if math.isinf(steps) or steps < 0:
            return cls(math.inf, math.inf)
        if math.isinf(steps_per_epoch):
            return cls(1, steps)
        steps_per_epoch = max(math.ceil(steps_per_epoch), 1)
        return cls(max(steps / steps_per_epoch, 1 / steps_per_epoch), steps_per_epoch)

    @property
    def steps(self) -> float:
        return self.epochs * self.steps_per_epoch


def build_schedulers(parts: Any, optimizer: Optimizer, length: Length) -> list[dict[str, Any]]:
    """Return Lightning's configuration of each scheduler."""
    configurations = []
    for part in listed(parts):
        timing: dict[str, Any] = {"interval": "epoch"}
        if isinstance(part, str):
            check_choice("scheduler", part, ("cosine", "cosine_by_step"))
            timing["interval"] = "step" if part == "cosine_by_step" else "epoch"
            part = partial(LambdaLR, lr_lambda=partial(_cosine, length, timing["interval"]))
        elif isinstance(part, dict):
            timing |= {key: part[key] for key in _TIMING if key in part}
            part = {key: value for key, value in part.items() if key not in _TIMING}
        check_choice("interval of the scheduler", timing["interval"], ("epoch", "step"))
        _check_recipe(part, "scheduler", "the optimizer")
        total = length.steps if timing["interval"] == "step" else length.epochs
        offers = {} if math.isinf(total) else dict.fromkeys(("T_max", "total_steps"), round(total))
        scheduler = build(part, optimizer, **offers)
        if isinstance(scheduler, dict):  # a function gave Lightning's own configuration
            configurations.append(timing | scheduler)
            continue
        if not isinstance(scheduler, LRScheduler):
            raise EegtlError(f"The scheduler is a {type(scheduler).__name__}, not an LRScheduler.")
        if isinstance(scheduler, ReduceLROnPlateau):
            timing.setdefault("monitor", "val_loss")
        configurations.append({"scheduler": scheduler, **timing})
    return configurations


def _cosine(length: Length, interval: str, count: int) -> float:
    """Return (1 + cos(pi t / T)) / 2, after t of T epochs."""
    if math.isinf(length.epochs):
        return 1.0
    epochs_done: float = count
    if interval == "step":
        whole, steps = divmod(count, length.steps_per_epoch)
        epochs_done = whole + steps / length.steps_per_epoch
    return (1 + math.cos(math.pi * min(epochs_done, length.epochs) / length.epochs)) / 2


def _check_recipe(part: Any, kind: str, argument: str) -> None:
    if not (isinstance(part, dict) or callable(part)):
        raise EegtlError(
            f"Each training builds its own {kind}. Give a class, a _target_ mapping, or a function "
            f"of {argument}, not a {type(part).__name__}."
        )
