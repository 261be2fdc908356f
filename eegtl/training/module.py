"""The LightningModule around any network that returns logits."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from eegtl.errors import EegtlError, check_number
from eegtl.networks.network import Wrapped
from eegtl.networks.runner import Runner, evaluating
from eegtl.training.batch_norm import fresh_statistics
from eegtl.training.batches import Batch
from eegtl.training.objective import Objective, Step, build_objective
from eegtl.training.optimizers import Length, build_optimizer, build_schedulers


class NetworkModule(LightningModule):
    """A LightningModule that trains any network which returns logits.

    It logs `train_loss`, `val_loss`, `val_accuracy`, `test_loss` and `test_accuracy` once per
    epoch. The last four are the plain cross-entropy and accuracy, whatever the objective.
    `predict` gives probabilities. Batches may come from a `TrialsDataModule`, or from any loader
    of `(X, y)`. A subclass may replace `configure_optimizers` or any other hook.

    Parameters
    ----------
    network : torch.nn.Module
        From trials, shape (n_trials, n_chans, n_times), to logits. It is trained in place.
    objective : Objective, `_target_` mapping, list of them, or None
        The losses of a list are added. None is the cross-entropy.
    optimizer : "adamw", "sgd", class, function of the parameters, or `_target_` mapping
        It gets `learning_rate` and `weight_decay` unless it sets its own. "sgd" has momentum 0.9.
    scheduler : "auto", "cosine", "cosine_by_step", None, or as `optimizer`
        "auto" lowers the rate to 0 along a cosine, but keeps it constant for "sgd". A scheduler
        steps once per epoch, unless its mapping has `interval: step`.
    learning_rate, weight_decay : float
    class_weights : tensor, shape (n_classes,), or None
        None takes the data module's. With weights, the accuracy is the balanced one.
    fast : bool
        Use the fast path, if this is a braindecode network that has one.
    short_memory : bool
        While training, let batch norm remember no more than about 1% of the steps.
        With EEGNet's own momentum, a short training is validated on outdated statistics.

    Examples
    --------
    >>> network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4 * 100, 2))
    >>> module = eegtl.NetworkModule(network, objective=eegtl.CORAL(), learning_rate=0.01)
    >>> module(torch.zeros(5, 4, 100)).shape
    torch.Size([5, 2])
    """

    def __init__(
        self,
        network: nn.Module,
        *,
        objective: Any = None,
        optimizer: Any = "adamw",
        scheduler: Any = "auto",
        learning_rate: float = 1e-3,
        weight_decay: float = 1e-5,
        class_weights: Tensor | None = None,
        fast: bool = True,
        short_memory: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise EegtlError(f"network must be a torch module that is built, not {network!r}.")
        check_number("learning_rate", learning_rate, zero=True)
        check_number("weight_decay", weight_decay, zero=True)
        learning_rate, weight_decay = float(learning_rate), float(weight_decay)
        self.network = network
        self.objective = build_objective(objective, copy=False)
        self.optimizer, self.scheduler = optimizer, scheduler
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.fast, self.short_memory = fast, short_memory
        settings = {"learning_rate": learning_rate, "weight_decay": weight_decay}
        settings |= {"optimizer": optimizer, "scheduler": scheduler}
        settings |= {"fast": fast, "short_memory": short_memory}
        # Only plain values, so that a checkpoint opens without running any code.
        plain = {k: v for k, v in settings.items() if isinstance(v, str | int | float | None)}
        self.save_hyperparameters(plain)
        self.class_weights: Tensor | None
        weights = None if class_weights is None else torch.as_tensor(class_weights).float()
        self.register_buffer("class_weights", weights, persistent=False)
        self.scores = nn.ModuleDict()
        for stage in ("val", "test"):
            self.scores[f"{stage}_loss"] = _EpochScore(_loss)
            self.scores[f"{stage}_accuracy"] = _EpochScore(_accuracy)
        self._own_class_weights = class_weights is not None
        self._runners: list[Runner] = []  # a list keeps it out of the state dict
        self._objective_ready = False
        self._objective_state: dict[str, Tensor] = {}
        self._during_training = ExitStack()

    def forward(self, X: Tensor) -> Tensor:
        """Return the logits of aligned trials.

        Parameters
        ----------
        X : tensor, shape (n_trials, n_chans, n_times)

        Returns
        -------
        tensor, shape (n_trials, n_classes)
        """
        return self._runner(X)(X)

    def prepare_inputs(self, X: Tensor) -> tuple[Tensor, ...]:
        """Compute once what the fast path would compute in every epoch. The data module calls this.

        Parameters
        ----------
        X : tensor, shape (n_trials, n_chans, n_times)

        Returns
        -------
        tuple of tensors
            `X`, and summaries with a row for each trial.
        """
        return self._runner(X).prepare(X)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not self._own_class_weights and callable(getattr(data, "class_weights", None)):
            self.class_weights = data.class_weights()
        if stage == "fit" and not self._objective_ready:
            self._set_up_objective()

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = build_optimizer(self.optimizer, trained, self.learning_rate, self.weight_decay)
        scheduler = self.scheduler
        if scheduler == "auto":
            scheduler = default_scheduler(self.optimizer, by_step=self.trainer.max_steps > 0)
        return [optimizer], build_schedulers(scheduler, optimizer, Length.of(self.trainer))

    def on_train_start(self) -> None:
        self._during_training.close()
        if self.short_memory:
            n_steps = Length.of(self.trainer).steps
            self._during_training.enter_context(fresh_statistics(self.network, n_steps))

    def on_train_end(self) -> None:
        self._during_training.close()
        if self.trainer.world_size > 1:
            # DDP shares batch norm's statistics before each step, and so not after the last.
            for buffer in self.buffers():
                torch.distributed.broadcast(buffer, src=0)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        batch = _as_batch(batch)
        step = Step(
            self._runner(batch.X),
            batch,
            progress=self.trainer.global_step / Length.of(self.trainer).steps,
            log=self._log_term,
            class_weights=self.class_weights,
        )
        loss = self.objective(step)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise EegtlError(
                f"{type(self.objective).__name__}.forward must return the loss as a tensor of one "
                f"number, not {found}."
            )
        self._log_term("train_loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score("val", _as_batch(batch))

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._score("test", _as_batch(batch))

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(_as_batch(batch).X).float().softmax(dim=1)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The objective may have been left out, or may make its layers only in `setup`.
        state = checkpoint["state_dict"]
        stored = {k.removeprefix("objective."): v for k, v in state.items() if _of_objective(k)}
        own = self.objective.state_dict()
        if stored.keys() != own.keys():
            self._objective_state = stored
            others = {key: value for key, value in state.items() if not _of_objective(key)}
            checkpoint["state_dict"] = others | {f"objective.{k}": v for k, v in own.items()}

    def _runner(self, X: Tensor) -> Runner:
        if isinstance(self.network, Runner):
            return self.network
        if not self._runners or self._runners[0].module is not self.network:
            example = self._like_network(X[:2])
            self._runners = [Wrapped(self.network, example, self.fast)]
        return self._runners[0]

    def _like_network(self, X: Tensor) -> Tensor:
        """Before a fit starts, the data and the network may be on different devices."""
        return X.to(next(self.network.parameters(), X).data)

    @torch.no_grad()
    def _set_up_objective(self) -> None:
        if type(self.objective) is not Objective:
            with torch.random.fork_rng([]):
                batch = _as_batch(next(iter(self.trainer.fit_loop._data_source.dataloader())))
            batch = batch.to(self._like_network(batch.X).device)
            step = Step(self._runner(batch.X), batch, class_weights=self.class_weights)
            with evaluating(self):
                self.objective.setup(step)
        if self._objective_state.keys() == self.objective.state_dict().keys():
            self.objective.load_state_dict(self._objective_state)
        self._objective_ready = True

    def _log_term(self, name: str, value: Any, **options: Any) -> None:
        shared = self.trainer.world_size > 1
        usual: dict[str, Any] = {
            "on_step": False,
            "on_epoch": True,
            "batch_size": 1,
            "sync_dist": shared,
        }
        self.log(name, value, **(usual | options))

    def _score(self, stage: str, batch: Batch) -> None:
        logits = self(batch.X).float()
        for name in (f"{stage}_loss", f"{stage}_accuracy"):
            score: Any = self.scores[name]
            score.update(logits, batch.y, self.class_weights)
            self.log(name, score, prog_bar=True, batch_size=len(logits))


def default_scheduler(optimizer: Any, by_step: bool) -> str | None:
    """Return what `scheduler="auto"` means. A budget in steps may leave few epochs."""
    if optimizer == "sgd":
        return None
    return "cosine_by_step" if by_step else "cosine"


class _EpochScore(Metric):
    """A score of all of an epoch's answers at once. Weighted classes allow no mean of batches."""

    logits: list[Tensor]
    labels: list[Tensor]

    def __init__(self, score: Callable[[Tensor, Tensor, Tensor | None], Tensor]) -> None:
        super().__init__()
        self.score = score
        self.add_state("logits", [], dist_reduce_fx="cat")
        self.add_state("labels", [], dist_reduce_fx="cat")

    def update(self, logits: Tensor, labels: Tensor, class_weights: Tensor | None) -> None:
        self.logits.append(logits)
        self.labels.append(labels)
        self.class_weights = class_weights

    def compute(self) -> Tensor:
        return self.score(dim_zero_cat(self.logits), dim_zero_cat(self.labels), self.class_weights)


def _loss(logits: Tensor, y: Tensor, class_weights: Tensor | None) -> Tensor:
    weight = None if class_weights is None else class_weights.to(logits)
    return cross_entropy(logits, y, weight=weight)


def _accuracy(logits: Tensor, y: Tensor, class_weights: Tensor | None) -> Tensor:
    correct = (logits.argmax(dim=1) == y).float()
    if class_weights is None:
        return correct.mean()
    return torch.stack([correct[y == label].mean() for label in y.unique()]).mean()


def _as_batch(batch: Any) -> Batch:
    """Read another loader's `X`, `(X, y)`, or braindecode's `(X, y, window)`."""
    if isinstance(batch, Batch):
        return batch
    if isinstance(batch, Tensor):
        return Batch(batch)
    if not isinstance(batch, list | tuple):
        raise EegtlError(f"A batch must be (X, y), not a {type(batch).__name__}.")
    return Batch(*batch[:2])


def _of_objective(key: str) -> bool:
    return key.startswith("objective.")
