"""What a network learns from: the base of all objectives, and what they see of a step."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from eegtl.errors import EegtlError
from eegtl.networks.runner import Runner
from eegtl.training.batches import Batch
from eegtl.training.parts import build, listed


class Step:
    """One training step. The network runs only when its outputs are first asked for.

    Attributes
    ----------
    inputs : tensor, shape (n_trials, n_chans, n_times)
        The aligned source trials.
    labels : tensor, shape (n_trials,)
        After an augmentation that blends trials, a row of probabilities for each.
    domains : tensor, shape (n_trials,)
        Each trial's subject, from 0 to `n_domains` - 1.
    progress : float
        The share of the training that is done, from 0 to 1.
    network : torch.nn.Module
        Gives the logits of any trials. `network.module` is the plain model.
    log : callable
        `log(name, value)` adds a term to the curves.
    class_weights : tensor, shape (n_classes,), or None
    """

    def __init__(
        self,
        network: Runner,
        batch: Batch,
        *,
        progress: float = 0.0,
        log: Callable[..., None] = lambda name, value: None,
        class_weights: Tensor | None = None,
    ) -> None:
        if batch.y is None:
            raise EegtlError("A training batch needs labels: (X, y).")
        self.network, self._batch = network, batch
        self.inputs, self.labels = batch.X, batch.y
        self.progress, self.log, self.class_weights = progress, log, class_weights
        self.n_domains = batch.n_domains

    @property
    def domains(self) -> Tensor:
        if self._batch.domains is None:
            return torch.zeros(len(self.inputs), dtype=torch.int64, device=self.inputs.device)
        return self._batch.domains

    @property
    def logits(self) -> Tensor:
        """Shape (n_trials, n_classes)."""
        return self._outputs[0]

    @property
    def features(self) -> Tensor:
        """The last layer's input, shape (n_trials, n_features)."""
        return self._flat(self._outputs[1])

    @property
    def target_inputs(self) -> Tensor:
        """A random draw of the target's aligned trials."""
        return self._target.X

    @property
    def target_logits(self) -> Tensor:
        return self._target_outputs[0]

    @property
    def target_features(self) -> Tensor:
        return self._flat(self._target_outputs[1])

    def cross_entropy(self) -> Tensor:
        """Return the usual loss of the source trials, with the classes' weights."""
        return cross_entropy(self.logits, self.labels, weight=self.class_weights)

    @cached_property
    def _outputs(self) -> tuple[Tensor, Tensor | None]:
        return self.network.outputs(*self._batch.prepared)

    @cached_property
    def _target_outputs(self) -> tuple[Tensor, Tensor | None]:
        return self.network.outputs(*self._target.prepared)

    @property
    def _target(self) -> Batch:
        if self._batch.target is None:
            raise EegtlError(
                "This step has no trials of the target. The objective must set uses_target = True, "
                "and the batches must come from a TrialsDataModule."
            )
        return self._batch.target

    def _flat(self, features: Tensor | None) -> Tensor:
        if features is None:
            raise self.network.no_features()
        return features.flatten(1)


class Objective(nn.Module):
    """What a network learns from. This base class is the cross-entropy.

    A subclass's `forward(step)` returns the whole loss. Its own parameters train with the
    network's, and are no part of a decoder.

    Attributes
    ----------
    uses_target : bool
        True adds the target's unlabelled trials to each step, and makes a pipeline offline.
    balanced_domains : bool
        True asks for batches with equally many trials of each subject in them.

    Examples
    --------
    >>> class SmallFeatures(eegtl.Objective):
    ...     def forward(self, step):
    ...         penalty = step.features.square().mean()
    ...         step.log("penalty", penalty)
    ...         return step.cross_entropy() + 0.1 * penalty
    """

    uses_target = False
    balanced_domains = False

    def __init__(self) -> None:
        super().__init__()

    def setup(self, step: Step) -> None:
        """Make the layers whose size depends on the network or the data. Runs before training.

        By default this initialises lazy layers, such as `torch.nn.LazyLinear`.

        Parameters
        ----------
        step : Step
            An example. The network is in evaluation mode.
        """
        if any(map(nn.parameter.is_lazy, [*self.parameters(), *self.buffers()])):
            self(step)

    def forward(self, step: Step) -> Tensor:
        """Return the loss of one batch.

        Parameters
        ----------
        step : Step
            It has `logits`, `features`, `labels`, `domains`, `n_domains`, `progress`, `inputs`,
            `network`, `log(name, value)` and `cross_entropy()`. With `uses_target` it also has
            `target_logits`, `target_features` and `target_inputs`.

        Returns
        -------
        tensor
            A single number.
        """
        return step.cross_entropy()


class Sum(Objective):
    """The sum of several objectives' losses. They share one pass of the network."""

    def __init__(self, objectives: Sequence[Objective]) -> None:
        super().__init__()
        self.objectives = nn.ModuleList(objectives)
        self.uses_target = any(each.uses_target for each in objectives)
        self.balanced_domains = any(each.balanced_domains for each in objectives)

    def setup(self, step: Step) -> None:
        objective: Any
        for objective in self.objectives:
            objective.setup(step)

    def forward(self, step: Step) -> Tensor:
        return torch.stack([objective(step) for objective in self.objectives]).sum()


def build_objective(parts: Any, *, copy: bool = True) -> Objective:
    """Return one objective for any number of parts. Without `copy`, objects stay the same."""
    objectives = []
    for part in listed(parts):
        objective = part if isinstance(part, Objective) and not copy else build(part)
        if not isinstance(objective, Objective):
            raise EegtlError(
                f"An objective must be a subclass of eegtl.Objective, and "
                f"{type(objective).__name__} is none."
            )
        objectives.append(objective)
    if len(objectives) > 1:
        return Sum(objectives)
    return objectives[0] if objectives else Objective()
