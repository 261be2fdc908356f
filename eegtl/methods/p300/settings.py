"""The settings of the P300 CNN and of the DRBM behind it. Importing this loads no torch."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, get_args

from eegtl.errors import check_count, check_number
from eegtl.training.settings import TrainingSettings

Stage = Literal["pretrain", "finetune", "scratch"]


@dataclass(frozen=True, kw_only=True)
class CnnSettings:
    """The CNN's size, and its trainings: on a source, then on the target, or on the target alone.

    Parameters
    ----------
    n_kernels, n_features : int
        The convolution's kernels, and the units of the dense layer whose output is the features.
    relu_offset : float
        The ReLU's knee starts this many standard deviations below the mean; 0 is a plain ReLU.
    pretrain_epochs, finetune_epochs, scratch_epochs : int
    pretrain_learning_rate, finetune_learning_rate, scratch_learning_rate : float
    batch_size : int
    weight_decay : float
    optimizer : "adamw" or "sgd"
        AdamW with cosine annealing, or the paper's SGD with momentum 0.9.
    max_epochs, precision, accelerator, logger
        As in `trainer`; `max_epochs` caps each training.
    """

    n_kernels: int = 20
    n_features: int = 128
    relu_offset: float = 3.0
    pretrain_epochs: int = 8
    pretrain_learning_rate: float = 1e-3
    finetune_epochs: int = 8
    finetune_learning_rate: float = 3e-4
    scratch_epochs: int = 25
    scratch_learning_rate: float = 3e-3
    batch_size: int = 256
    weight_decay: float = 5e-4
    max_epochs: int = 1000
    precision: str = "float32"
    accelerator: str = "auto"
    logger: Any = "csv"
    optimizer: str = "adamw"

    added_fields: ClassVar = {"optimizer": "adamw"}
    part_fields: ClassVar = ("optimizer", "logger")

    def __post_init__(self) -> None:
        for name in ("n_kernels", "n_features", "max_epochs"):
            check_count(name, getattr(self, name))
        check_count("batch_size", self.batch_size, minimum=4)
        for name in ("relu_offset", "weight_decay"):
            check_number(name, getattr(self, name), zero=True)
        for stage in get_args(Stage):
            check_count(f"{stage}_epochs", getattr(self, f"{stage}_epochs"))
            check_number(f"{stage}_learning_rate", getattr(self, f"{stage}_learning_rate"))
            self.training(stage)

    def training(self, stage: Stage) -> TrainingSettings:
        return TrainingSettings(
            max_epochs=min(getattr(self, f"{stage}_epochs"), self.max_epochs),
            learning_rate=getattr(self, f"{stage}_learning_rate"),
            batch_size=self.batch_size,
            weight_decay=self.weight_decay,
            # The trainings are too short to stop early, and target flashes too few to spare.
            validation=0.0,
            precision=self.precision,
            accelerator=self.accelerator,
            logger=self.logger,
            optimizer=self.optimizer,
        )


@dataclass(frozen=True, kw_only=True)
class DrbmSettings:
    """The DRBM's size and training.

    Parameters
    ----------
    n_hidden : int
    alpha : float
        The weight of the generative term (Larochelle and Bengio 2008).
    steps, batch_size, learning_rate
        Of Adam, whose rate falls linearly to zero.
    penalty : float
        Times the sum of the squared feature weights, added to the mean loss.
    """

    n_hidden: int = 10
    alpha: float = 0.01
    steps: int = 60
    batch_size: int = 4096
    learning_rate: float = 0.02
    penalty: float = 0.01

    def __post_init__(self) -> None:
        for name in ("n_hidden", "steps", "batch_size"):
            check_count(name, getattr(self, name))
        for name in ("alpha", "penalty"):
            check_number(name, getattr(self, name), zero=True)
        check_number("learning_rate", self.learning_rate)
