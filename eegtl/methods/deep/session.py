"""A small network with batch norm per session, which follows the stream without labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import softmax

from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count
from eegtl.methods.aligned import BASELINE_TRIALS
from eegtl.methods.base import PlannedTraining
from eegtl.methods.deep.shared import SharedNetwork
from eegtl.methods.tangent.time_resolved import class_components
from eegtl.networks.tensors import as_tensor
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace

_RECIPE = Recipe(
    name="SmallConvNet",
    training=TrainingSettings(
        max_steps=2400, batch_size=32, learning_rate=5e-3, weight_decay=0.05, validation=0
    ),
)
_RATE = 72.0  # Hz; enough for the beta band
# The training's length, within the recipe's limits. Few sources would give too few steps.
_EPOCHS, _FEWEST_STEPS = 5, 600
# The sources' statistics count as this many of the target's trials.
_SOURCE_TRIALS = 2


@dataclass(kw_only=True, eq=False)
class SessionNetwork(SharedNetwork):
    """Running EA, a few spatial components at 72 Hz, and a `SmallConvNet` trained with mixup.

    In training, batch norm sees one source session at a time. In use, it takes the statistics of
    the person's trials so far, which assumes balanced classes.

    Parameters
    ----------
    n_components : int
        The directions in which the sources' classes differ most in power.
    """

    block: int | None = None
    reference: str = "running"
    recipe: Recipe = field(default_factory=lambda: _RECIPE)
    n_components: int = 8
    takes_adapter = False
    takes_target_objective = False
    stored_fields = ("projection_", "moments_")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n_components", self.n_components)
        if self.reference != "running" or self.recipe.name != _RECIPE.name:
            raise EegtlError(f"SessionNetwork needs reference=running and a {_RECIPE.name}.")

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        (training,) = self.plan([self._recipe_for(sources)] * self.n_seeds, [sources])
        return [replace(training, sources=())]  # it trains on their components

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        from eegtl.training.networks import trained_network
        from eegtl.training.sessions import SessionDataModule

        self.projection_ = class_components(sources, self.block, self.n_components)[0]
        names = tuple(f"component {i + 1}" for i in range(len(self.projection_)))
        info = replace(sources[0].info, ch_names=names, sfreq=min(sources[0].info.sfreq, _RATE))
        reduced = [
            replace(s, X=self._reduced(align(s.X, "ea", self.block), s.info.sfreq), info=info)
            for s in sources
        ]
        self.networks_ = [
            trained_network(
                self._recipe_for(sources),
                reduced,
                replace(workspace, kind="components"),
                alignment="none",
                block=None,
                seed=seed,
                data_module=SessionDataModule,
            )
            for seed in self.seeds
        ]

    def calibrate(self, trials: Trials) -> None:
        super().calibrate(trials)
        self.running_.weight_ = min(self.running_.weight_, BASELINE_TRIALS)
        modules: list[Any] = [network.module for network in self.networks_]
        self.moments_ = np.array([module.moments().numpy() for module in modules])
        if len(latest := trials.X[-BASELINE_TRIALS:]):
            self._take_in(self.running_.transform(latest), trials.info.sfreq)

    def predict_proba(self, trials: Trials) -> FloatArray:
        singles = (self.aligned(trials[i : i + 1]) for i in range(len(trials)))
        return np.concatenate([self._take_in(X, trials.info.sfreq) for X in singles])

    def active_networks(self) -> list[Any]:
        """None is handed out: they take components, and need the person's statistics."""
        return []

    def _recipe_for(self, sources: Sequence[Trials]) -> Recipe:
        training = self.recipe.training
        steps = max(_FEWEST_STEPS, _EPOCHS * sum(map(len, sources)) // training.batch_size)
        training = replace(training, max_steps=min(steps, training.max_steps or steps))
        return replace(self.recipe, training=training)

    def _take_in(self, aligned: FloatArray, sfreq: float) -> FloatArray:
        """Add trials to the statistics, and return their probabilities under those."""
        import torch

        X = as_tensor(self._reduced(aligned, sfreq))
        share = min(len(X) / (self.running_.weight_ + _SOURCE_TRIALS), 1.0)
        moments = torch.tensor(self.moments_)
        with torch.no_grad():
            pairs = zip(self.networks_, moments, strict=True)
            logits = [network.module(X, own, share).numpy() for network, own in pairs]
        self.moments_ = moments.numpy()
        return softmax(np.array(logits, dtype=np.float64), axis=2).mean(axis=0)

    def _reduced(self, aligned: FloatArray, sfreq: float) -> FloatArray:
        components = self.projection_.astype(np.float32) @ aligned.astype(np.float32, copy=False)
        n_times = max(round(aligned.shape[2] * min(_RATE / sfreq, 1)), 1)
        return irfft(rfft(components, norm="forward"), n_times, norm="forward")
