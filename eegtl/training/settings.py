"""A network and its training, as settings. Importing this loads no torch."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import Any, ClassVar, Self

from eegtl.data.trials import Trials
from eegtl.digest import digest, without_unused_additions
from eegtl.errors import EegtlError, check_choice, check_count, check_number, unknown_name
from eegtl.fingerprint import identity, network_code
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.weights import Weights, find_weights
from eegtl.registry import NETWORK_PRESETS, find_network
from eegtl.training import parts

# These say where and how visibly a training runs, not what it learns.
INCIDENTAL = ("accelerator", "logger", "checkpoint_seconds", "in_memory")
_INCIDENTAL_TO_LIGHTNING = (
    *("default_root_dir", "detect_anomaly", "enable_checkpointing", "enable_model_summary"),
    *("enable_progress_bar", "log_every_n_steps", "profiler"),
)
# With `fast`, these once ran on the stock pass, which rounds otherwise.
_ONCE_WITHOUT_FAST_PATH = ("EEGTCNet", "ATCNet", "EEGConformer", "CTNet")
_LEAST_PATIENCE = 3  # epochs, however many steps each has: one bad epoch is no plateau


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """AdamW with cosine annealing and early stopping; the defaults are Junqueira et al.'s.

    Attributes
    ----------
    max_steps, patience_steps : int or None
        Further limits, counted in batches and rounded up to whole epochs. With `max_steps` the
        learning rate falls step by step, since a large dataset then has few epochs.
    objective, optimizer, scheduler
        As in `NetworkModule`.
    validation : float
        The share of trials held out for early stopping. With 0 the last weights are kept.
    augmentations, in_memory
        As in `TrialsDataModule`.
    logger, callbacks
        Lightning's. The logger may also be "csv" or "tensorboard".
    lightning : dict
        Further arguments of Lightning's `Trainer`.
    """

    max_epochs: int = 1000
    patience: int = 250
    max_steps: int | None = None
    patience_steps: int | None = None
    batch_size: int = 64
    objective: Any = None
    optimizer: Any = "adamw"
    scheduler: Any = "auto"
    learning_rate: float = 1e-3
    weight_decay: float = 1e-5
    validation: float = 0.2
    augmentations: Any = field(default_factory=list)
    precision: str = "float32"
    accelerator: str = "auto"
    logger: Any = "csv"
    callbacks: Any = field(default_factory=list)
    lightning: dict[str, Any] = field(default_factory=dict)
    checkpoint_seconds: float = 30.0
    in_memory: bool | str = "auto"
    added_fields: ClassVar[dict[str, Any]] = {
        "max_steps": None,
        "patience_steps": None,
        "objective": None,
        "optimizer": "adamw",
        "scheduler": "auto",
        "callbacks": [],
        "lightning": {},
        "in_memory": "auto",
    }
    # These may name any code. Each training builds them anew, and no decoder stores them.
    part_fields: ClassVar[tuple[str, ...]] = (
        *("objective", "optimizer", "scheduler", "augmentations"),
        *("logger", "callbacks", "lightning"),
    )

    def __post_init__(self) -> None:
        for name in ("max_epochs", "patience", "batch_size"):
            check_count(f"trainer.{name}", getattr(self, name))
        for name in ("max_steps", "patience_steps"):
            if getattr(self, name) is not None:
                check_count(f"trainer.{name}", getattr(self, name))
        for name in ("learning_rate", "weight_decay", "validation", "checkpoint_seconds"):
            check_number(f"trainer.{name}", getattr(self, name), zero=True)
        if self.validation >= 1:
            raise EegtlError(f"trainer.validation must be below 1, not {self.validation}.")
        check_in_memory("trainer.in_memory", self.in_memory)
        check_choice("trainer.precision", self.precision, ("float32", "bfloat16"))
        check_choice("trainer.accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda", "mps"))
        if not isinstance(self.lightning, dict):
            raise EegtlError("trainer.lightning needs a key, as in trainer.lightning.KEY=VALUE.")
        for name in ("augmentations", "callbacks"):
            object.__setattr__(self, name, parts.listed(getattr(self, name)))
        for name in (name for name in self.part_fields if name != "lightning"):
            for word in parts.listed(getattr(self, name)):
                if isinstance(word, str):
                    _check_word(name, word)

    @cached_property
    def uses_target(self) -> bool:
        """Whether the objective reads the target's trials. Only the objective itself can say."""
        if self.objective is None:
            return False
        import torch

        from eegtl.training.objective import build_objective

        with torch.random.fork_rng([]):
            return bool(build_objective(self.objective).uses_target)

    def without_parts(self) -> Self:
        """Return the settings without the user's objective, optimiser, callbacks and so on."""
        return parts.without_parts(self)

    def description(self) -> dict[str, Any]:
        """Return the settings as JSON, with only those parts that act."""
        acting_callbacks = list(filter(parts.acts, self.callbacks))
        plain = parts.description(known(vars(self)) | {"callbacks": acting_callbacks})
        for name in ("objective", "scheduler", "callbacks", "lightning", "in_memory"):
            if plain[name] == self.added_fields[name]:
                del plain[name]  # as in the descriptions of earlier trainings
        return plain

    def in_epochs(self, steps_per_epoch: int) -> Self:
        """Return the settings with `max_epochs` and `patience` cut to the limits in steps."""

        def cut(epochs: int, steps: int | None, fewest: int = 1) -> int:
            return min(epochs, max(fewest, ceil(steps / steps_per_epoch))) if steps else epochs

        return replace(
            self,
            max_epochs=cut(self.max_epochs, self.max_steps),
            patience=cut(self.patience, self.patience_steps, _LEAST_PATIENCE),
        )

    def scaled(self, share: float) -> Self:
        """Return the settings with a share of each limit on the training's length."""
        limits: dict[str, Any] = {
            name: max(1, round(share * limit))
            for name in ("max_epochs", "patience", "max_steps", "patience_steps")
            if (limit := getattr(self, name)) is not None
        }
        return replace(self, **limits)

    @property
    def digest(self) -> str:
        return digest(without_unused_additions(type(self), acting(vars(self))))


# What may stand in place of a part.
_WORDS = {
    "optimizer": ("adamw", "sgd"),
    "scheduler": ("auto", "cosine", "cosine_by_step"),
    "logger": ("csv", "tensorboard"),
}


def check_in_memory(name: str, value: object) -> None:
    if not (isinstance(value, bool) or value == "auto"):
        raise EegtlError(f"{name} must be auto, true or false, not {value!r}.")


def _check_word(setting: str, word: str) -> None:
    advice = f"Name a class as in trainer.{setting}._target_=package.module.Class."
    if setting not in _WORDS:
        raise EegtlError(f"trainer.{setting} cannot be {word!r}. {advice}")
    if word not in _WORDS[setting]:
        raise EegtlError(f"{unknown_name(f'trainer.{setting}', word, _WORDS[setting])} {advice}")


def known(training: dict[str, Any]) -> dict[str, Any]:
    """Return the `trainer` section without keys that nothing reads, such as a user's tags."""
    return {k: v for k, v in training.items() if k in TrainingSettings.__dataclass_fields__}


def acting(training: dict[str, Any]) -> dict[str, Any]:
    """Return those of a training's settings that change what it learns, as JSON."""
    kept = {key: value for key, value in known(training).items() if key not in INCIDENTAL}
    if "augmentations" in kept:
        kept["augmentations"] = parts.listed(kept["augmentations"])
    if "callbacks" in kept:
        kept["callbacks"] = [each for each in parts.listed(kept["callbacks"]) if parts.acts(each)]
    if "lightning" in kept:
        arguments = kept["lightning"].items()
        kept["lightning"] = {k: v for k, v in arguments if k not in _INCIDENTAL_TO_LIGHTNING}
    return identity(kept)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A network and its training.

    Attributes
    ----------
    name, options, fast, head, input
        As in `NetworkSpec`.
    weights : str or None
        Trained weights to start from: a file, a folder or a name on the hub.
    train : "all", "head" or "none"
        What learns from the sources.
    """

    name: str = "EEGNet"
    options: dict[str, Any] = field(default_factory=dict)
    fast: bool = True
    training: TrainingSettings = field(default_factory=TrainingSettings)
    weights: str | None = None
    train: str = "all"
    head: str | None = None
    input: dict[str, Any] | None = None
    added_fields: ClassVar[dict[str, Any]] = {
        "weights": None,
        "train": "all",
        "head": None,
        "input": None,
    }

    def __post_init__(self) -> None:
        check_choice("value of model.train", self.train, ("all", "head", "none"))
        if self.weights is not None:
            object.__setattr__(self, "weights", _source(self.weights))
        elif self.train == "none":
            raise EegtlError("model.train=none would leave the network random. Set model.weights.")
        if self.train == "head" and self.training.augmentations:
            raise EegtlError(
                "model.train=head computes each trial's features once, so trainer.augmentations "
                "cannot apply. Leave them out, or set model.train=all."
            )

    @property
    def start(self) -> Weights | None:
        """The weights to start from. A stored decoder never asks for them."""
        return None if self.weights is None else find_weights(self.weights)

    @property
    def short_name(self) -> str:
        return NETWORK_PRESETS.get(self.name, self.name)

    @property
    def code(self) -> dict[str, Any]:
        """What else results depend on: a fast path's revision, or the hash of a user's network."""
        if self.name == "Deep4Net" and self.fast:
            return {"revision": "1"}  # its dropout masks follow another order than in 0.1.0
        own = None if self.name in NETWORK_PRESETS else find_network(self.name)
        if own:
            return network_code(own)
        return {"revision": "1"} if self.fast and self.name in _ONCE_WITHOUT_FAST_PATH else {}

    @classmethod
    def code_of_rows(cls, name: str, fast: bool) -> dict[str, Any]:
        """The `code` in the keys of rows, where Deep4Net has its revision on either pass."""
        return cls(name=name, fast=fast or name == "Deep4Net").code

    def spec(self, trials: Trials) -> NetworkSpec:
        """The network for trials like these."""
        spec = NetworkSpec(
            name=self.name,
            ch_names=trials.info.ch_names,
            n_times=trials.X.shape[2],
            n_outputs=len(trials.info.classes),
            sfreq=trials.info.sfreq,
            options=self.options,
            fast=self.fast,
            head=self.head,
            input=self.input or {},
        )
        if (weights := self.start) is None:
            return spec
        from eegtl.networks.loading import suited_spec

        return suited_spec(spec, self.options, weights)


def _source(weights: object) -> str:
    if not isinstance(weights, str | os.PathLike) or not os.fspath(weights):
        raise EegtlError(f"model.weights must be a path or a name on the hub, not {weights!r}.")
    return os.fspath(weights)


def determining_start(model: dict[str, Any]) -> dict[str, Any]:
    """Return a model's or a recipe's settings for a key: with the weights' content, not their name.

    A preset's `published` only informs.
    """
    kept = {key: value for key, value in model.items() if key != "published"}
    if kept.get("weights") is not None:
        kept["weights"] = find_weights(_source(kept["weights"])).digest
    return without_unused_additions(Recipe, kept)


def make_recipe(
    learning_rate: float,
    training: dict[str, Any],
    limits: dict[str, int] | None = None,
    **model: Any,
) -> Recipe:
    """Build a recipe from configuration.

    The model's rate, and a pipeline's `limits` such as `max_steps`, apply unless the trainer sets
    its own. The trainer's rate may be a mapping from the names of some networks.
    """
    training = training | {k: v for k, v in (limits or {}).items() if training.get(k) is None}
    rate = training.get("learning_rate", "auto")
    if isinstance(rate, dict):
        rate = rate.get(model.get("name", Recipe.name), "auto")
    training["learning_rate"] = learning_rate if rate == "auto" else rate
    return Recipe(training=TrainingSettings(**known(training)), **model)


vars(make_recipe)["part_fields"] = ("training",)
