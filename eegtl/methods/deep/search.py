"""The search for a learning rate and a weight decay, on the sources (Junqueira et al. 2024)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np

from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import EegtlError, check_count
from eegtl.methods.base import PlannedTraining, balanced_accuracy
from eegtl.methods.deep.shared import NetworkMethod, SharedNetwork, probabilities
from eegtl.training.settings import Recipe
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class SearchingMethod(NetworkMethod):
    """A method that can choose its recipe by how well sources decode each other."""

    stored_fields: ClassVar[tuple[str, ...]] = ("source_score_",)

    def candidates(self, rates: Sequence[float], decays: Sequence[float]) -> list[Recipe]:
        """Return the recipe with every pair of learning rate and weight decay."""
        if not (rates and decays):
            raise EegtlError("learning_rates and weight_decays each need at least one value.")
        training = self.recipe.training
        return [
            replace(self.recipe, training=replace(training, learning_rate=rate, weight_decay=decay))
            for rate, decay in product(rates, decays)
        ]

    def search(
        self,
        candidates: Sequence[Recipe],
        sources: Sequence[Trials],
        trainees: Sequence[Sequence[Trials]],
        workspace: Workspace,
    ) -> None:
        """Adopt the recipe whose networks, one per set of `trainees`, best decode other sources."""
        # A workspace of its own keeps the search's trainings out of the run's curves.
        inner = Workspace(workspace.folder)

        def held_out(recipe: Recipe, seen: Sequence[Trials]) -> Iterator[FloatArray]:
            network = self.train(recipe, seen, inner, self.seed)
            for source in (source for source in sources if source not in seen):
                answers = probabilities(network, align(source.X, self.alignment, self.block))
                yield balanced_accuracy(answers.argmax(axis=1) == source.labels, source.labels)

        scores = [
            np.mean([score for seen in trainees for score in held_out(recipe, seen)])
            for recipe in candidates
        ]
        self.recipe, self.source_score_ = candidates[int(np.argmax(scores))], float(max(scores))

    def diagnostics(self) -> dict[str, float | str]:
        if not hasattr(self, "source_score_"):
            return {}
        return {
            "learning_rate": self.recipe.training.learning_rate,
            "weight_decay": self.recipe.training.weight_decay,
            "source_score": self.source_score_,
        }


@dataclass(kw_only=True, eq=False)
class GridSearch(SearchingMethod, SharedNetwork):
    """Leave one group of sources out for each setting, then train the best on all sources.

    Parameters
    ----------
    groups : int or None
        The number of groups; None makes each source subject one, as in the paper.
    """

    learning_rates: Sequence[float] = (1.25e-3, 1e-3, 8.25e-4, 6.25e-4)
    weight_decays: Sequence[float] = (0.0, 1e-5, 1e-4)
    groups: int | None = None
    takes_target_objective = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.groups is not None:
            check_count("groups", self.groups, minimum=2)
        self.candidates(self.learning_rates, self.weight_decays)

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        if (available := len(by_subject(sources))) < (needed := self.groups or 2):
            raise EegtlError(f"The search needs {needed} source subjects, not {available}.")

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        candidates = self.candidates(self.learning_rates, self.weight_decays)
        self.search(candidates, sources, self._trainees(sources), workspace)
        super().fit(sources, workspace)

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        candidates = self.candidates(self.learning_rates, self.weight_decays)
        searched = self.plan(candidates, self._trainees(sources))
        return searched + super().planned_trainings(sources)

    def _trainees(self, sources: Sequence[Trials]) -> list[list[Trials]]:
        """Return the sources without each group in turn."""
        subjects = np.array(list(by_subject(sources)), dtype=object)
        trainees = []
        for group in np.array_split(subjects, self.groups or len(subjects)):
            trainees.append([source for source in sources if source.subject not in group])
        return trainees
