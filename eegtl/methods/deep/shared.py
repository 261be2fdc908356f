"""One network trained on all sources (Junqueira et al. 2024), and adapted to the target."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy.special import softmax

from eegtl.alignment.signal import RunningAligner, align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.digest import digest
from eegtl.errors import EegtlError, check_choice, check_count
from eegtl.methods.aligned import AlignedMethod
from eegtl.methods.base import Access, PlannedTraining, throwaway
from eegtl.methods.deep.adapters.base import Adapter, at_work
from eegtl.methods.memo import memoised
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.tensors import as_tensor, in_batches
from eegtl.training.aligned_sources import AlignedSource
from eegtl.training.settings import Recipe
from eegtl.training.workspace import Workspace

if TYPE_CHECKING:
    from eegtl.networks.network import Network


@dataclass(kw_only=True, eq=False)
class NetworkMethod(AlignedMethod):
    """A method built on networks."""

    recipe: Recipe = field(default_factory=Recipe)
    # Whether the method can wait for the target's trials before it trains.
    takes_target_objective: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.trains_on_target and not self.takes_target_objective:
            raise EegtlError(
                f"{type(self).__name__} cannot train with an objective that reads the target's "
                "trials. Use a pipeline such as ea_offline, or an objective between the sources."
            )

    @property
    def model_name(self) -> str:
        return self.recipe.short_name

    @property
    def trains_on_target(self) -> bool:
        """Whether the objective reads the target's unlabelled trials."""
        return self.recipe.training.uses_target

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        self.check_network(target)

    def check_network(self, target: Trials, needs_features: bool = False) -> None:
        recipe = self.recipe
        _check_once(
            repr((recipe.training, recipe.code)), recipe, recipe.spec(target), needs_features
        )

    def check_storable(self) -> None:
        if self.trains_on_target:
            raise EegtlError(
                "A decoder cannot hold an objective that reads the target's trials: it would have "
                "to keep the sources, and train for each session. Use an objective between the "
                "sources, or an adapter."
            )

    def train(
        self,
        recipe: Recipe,
        sources: Sequence[Trials],
        workspace: Workspace,
        seed: int,
        unlabelled: FloatArray | None = None,
    ) -> Network:
        from eegtl.training.networks import trained_network

        return trained_network(
            recipe,
            sources,
            workspace,
            alignment=self.alignment,
            block=self.block,
            seed=seed,
            unlabelled=unlabelled,
        )

    def plan(
        self, recipes: Sequence[Recipe], trainees: Sequence[Sequence[Trials]]
    ) -> list[PlannedTraining]:
        """Plan a network of each recipe for each set of sources. The recipes share a budget."""
        if recipes[0].train == "none":
            return []
        settings, recipes_key = recipes[0].training, digest(list(recipes))
        plan = []
        for sources in trainees:
            n_trials = sum(map(len, sources)) * (1 - settings.validation)
            n_batches = max(1, ceil(n_trials / settings.batch_size))
            n_epochs = settings.in_epochs(n_batches).max_epochs
            people = frozenset((source.info.dataset, source.subject) for source in sources)
            training = PlannedTraining(
                key=(recipes_key, self.alignment, people),
                n_steps=len(recipes) * n_epochs * n_batches,
                sources=[AlignedSource(source, self.alignment, self.block) for source in sources],
                per_target=self.trains_on_target,
            )
            plan.append(training)
        return plan


@dataclass(kw_only=True, eq=False)
class SharedNetwork(NetworkMethod):
    """Train on the aligned sources and decode the aligned target.

    The target access is what the reference, the adapter and the objective need together. With an
    objective that reads the target, the training waits until `predict_proba` has the session.

    Parameters
    ----------
    n_seeds : int
        Average the probabilities of this many networks, which differ in their seed.
    adapter : Adapter or None
        Changes copies of the networks on the target.
    """

    n_seeds: int = 1
    adapter: Adapter | None = None
    takes_adapter: ClassVar[bool] = True
    takes_target_objective = True
    stored_fields: ClassVar[tuple[str, ...]] = ("networks_", "adapters_", "adapted_", "recent_")
    added_fields: ClassVar[dict[str, Any]] = {"adapter": None}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_seeds", self.n_seeds)
        if self.adapter is not None and not self.takes_adapter:
            raise EegtlError(
                f"{type(self).__name__} adapts in its own way, and takes no adapter. Give it to a "
                "pipeline such as ea_online or ea_running."
            )
        if (adapter := self.chosen_adapter()) is not None:
            _check_adapter(adapter)

    def chosen_adapter(self) -> Adapter | None:
        """Return the adapter. A subclass may build one from its own settings."""
        return self.adapter

    @property
    def target_access(self) -> Access:
        access = super().target_access
        if (adapter := self.chosen_adapter()) is not None:
            access |= adapter.target_access
        if self.trains_on_target:
            access |= Access.ALL_UNLABELLED
        return access

    @property
    def seeds(self) -> list[int]:
        """Far apart, so that the ensembles of seeds 0, 1 and 2 share no member."""
        return [self.seed + 1000 * member for member in range(self.n_seeds)]

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        if (adapter := self.chosen_adapter()) is not None:
            adapter.check(Access(adapter.target_access).visible(target))
            self.check_network(target, adapter.needs_features)

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        return self.plan([self.recipe] * self.n_seeds, [sources])

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        if self.trains_on_target:
            # A copy of the method shares these trials and this workspace.
            self._waiting = list(sources), replace(workspace, kind=workspace.kind or "joint")
        else:
            self._train_networks(sources, workspace)

    def calibrate(self, trials: Trials) -> None:
        if (adapter := self.chosen_adapter()) is not None:
            adapter.check(Access(adapter.target_access).visible(trials))
        super().calibrate(trials)
        if self.target_access.offline:
            self.calibration_ = trials.unlabelled()
        if self.trains_on_target:
            self._calibration = trials
        elif adapter is not None:
            self._calibrate_adapters(trials)

    def predict_proba(self, trials: Trials) -> FloatArray:
        if self.trains_on_target:
            self._train_with_target(trials)
        if not hasattr(self, "adapters_"):
            return mean_probabilities(self.active_networks(), self.aligned(trials))
        # Offline, each call is a session of its own, and must leave no trace in the next.
        method = throwaway(self) if self.target_access.offline else self
        return method._adapted_probabilities(trials)

    def source_networks(self) -> list[Network]:
        return getattr(self, "networks_", [])

    def active_networks(self) -> list[Network]:
        """The copies that were adapted to the target, if there are any."""
        return getattr(self, "adapted_", self.source_networks())

    def check_restored(self) -> None:
        """Give adapters to a decoder that was saved before there were any."""
        if hasattr(self, "networks_") and not hasattr(self, "adapters_"):
            self._make_adapters()

    def _train_networks(
        self, sources: Sequence[Trials], workspace: Workspace, unlabelled: FloatArray | None = None
    ) -> None:
        self.networks_ = []
        for seed in self.seeds:
            self.networks_.append(self.train(self.recipe, sources, workspace, seed, unlabelled))
        self._make_adapters()
        if hasattr(self, "adapters_"):
            for adapter, network in zip(self.adapters_, copy.deepcopy(self.networks_), strict=True):
                with at_work(adapter, network):
                    adapter.fit(network, self._aligned_sources(sources, adapter.source_trials))

    def _train_with_target(self, trials: Trials) -> None:
        super().calibrate(self._calibration)  # an earlier call may have moved a running reference
        sources, workspace = self._waiting
        workspace = replace(workspace, also_seen=(trials,))
        self._train_networks(sources, workspace, unlabelled=self._aligned_session(trials))
        if hasattr(self, "adapters_"):
            self._calibrate_adapters(self._calibration)

    def _make_adapters(self) -> None:
        if (chosen := self.chosen_adapter()) is None:
            return
        self.adapters_ = [copy.deepcopy(chosen) for _ in self.networks_]
        for adapter in self.adapters_:
            adapter.seed_ = self.seed
            adapter.training_ = self.recipe.training.without_parts()
            adapter.n_calls_ = 0

    def _calibrate_adapters(self, trials: Trials) -> None:
        access = Access(self.adapters_[0].target_access)
        aligned = replace(trials, X=self._aligned_calibration(trials))
        self.adapted_ = copy.deepcopy(self.networks_)
        for adapter, network in self._pairs():
            adapter.n_calls_ = 0
            with at_work(adapter, network):
                adapter.calibrate(network, access.visible(aligned))
        if access.streams:
            # The calibration is the start of the stream, so it is taken in trial by trial.
            self.running_ = RunningAligner(self.forgetting)
            self.recent_ = np.array(trials.X[:0])
            stream = trials.X if self.reference == "running" else aligned.X
            for window in self._windows(stream):
                self._update(window)

    def _adapted_probabilities(self, trials: Trials) -> FloatArray:
        access = Access(self.adapters_[0].target_access)
        if access.offline:
            self._update(self._aligned_session(trials))
        if not access.streams:
            return self._answers(self.aligned(trials))
        answers = []
        stream = trials.X if self.reference == "running" else self.aligned(trials)
        for window in self._windows(stream):
            answers.append(self._answers(window, batch_size=len(window))[-1])
            self._update(window)
        return np.stack(answers)

    def _windows(self, stream: FloatArray) -> Iterator[FloatArray]:
        """Yield the latest aligned trials after each one of the stream.

        Under a running reference the stream is raw, and each window is aligned afresh.
        """
        size = self.adapters_[0].window
        for trial in stream[:, None]:
            self.recent_ = np.concatenate([self.recent_, trial])[-size:]
            if self.reference == "running":
                yield self.running_.update(trial).transform(self.recent_)
            else:
                yield self.recent_.copy()

    def _update(self, X: FloatArray) -> None:
        for adapter, network in self._pairs():
            with at_work(adapter, network):
                adapter.update(network, as_tensor(X))

    def _answers(self, X: FloatArray, batch_size: int = 128) -> FloatArray:
        answers = []
        for adapter, network in self._pairs():
            with at_work(adapter, network):
                logits = in_batches(partial(adapter.logits, network), X, batch_size)
            answers.append(softmax(logits.astype(np.float64), axis=1))
        return np.mean(answers, axis=0)

    def _pairs(self) -> Iterator[tuple[Adapter, Network]]:
        return zip(self.adapters_, self.adapted_, strict=True)

    def _aligned_sources(self, sources: Sequence[Trials], n_trials: int | None) -> Iterator[Trials]:
        for source in sources:
            yield AlignedSource(source, self.alignment, self.block).first(n_trials)

    def _aligned_calibration(self, trials: Trials) -> FloatArray:
        """Align the calibration trials by the reference that they have just given."""
        if self.alignment == "none" or not len(trials):
            return trials.X
        if self.reference == "offline":
            return align(trials.X, self.alignment, self.block)
        aligner = self.running_ if self.reference == "running" else self.aligner_
        return aligner.transform(trials.X)

    def _aligned_session(self, trials: Trials) -> FloatArray:
        """Return `trials` after the calibration trials of their session. No reference moves."""
        if self.reference == "offline":
            return self.aligned_with_calibration(trials)
        rest = throwaway(self).aligned(trials)
        if self.calibration_.session != trials.session:
            return rest
        return np.concatenate([self._aligned_calibration(self.calibration_), rest])


def _check_adapter(adapter: object) -> None:
    if not isinstance(adapter, Adapter):
        raise EegtlError(
            "adapter must be one eegtl.Adapter, or a mapping whose _target_ names one, not "
            f"{adapter!r}."
        )
    name = type(adapter).__name__
    check_choice(f"target_access of {name}", getattr(adapter, "target_access", None), Access)
    check_count(f"The window of {name}", adapter.window)
    if adapter.source_trials is not None:
        check_count(f"source_trials of {name}", adapter.source_trials)


@memoised(64)
def _check_once(incidental: str, recipe: Recipe, spec: NetworkSpec, needs_features: bool) -> None:
    """A recipe's hash leaves out the device and the logger, so they come as text."""
    from eegtl.training.networks import check_recipe

    check_recipe(recipe, spec, needs_features)


def probabilities(network: Network, X: FloatArray) -> FloatArray:
    return softmax(in_batches(network.infer, X).astype(np.float64), axis=1)


def mean_probabilities(networks: Sequence[Network], X: FloatArray) -> FloatArray:
    return np.mean([probabilities(network, X) for network in networks], axis=0)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> type:
        if name != "GridSearch":  # which was released in this module
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from eegtl.methods.deep.search import GridSearch

        return GridSearch
