"""The search for a network's settings, nested in a fold and validated on held-out sources.

With the default lists of learning rates and weight decays, it is that of Junqueira et al. (2024).
"""

import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import EegtlError, check_count
from eegtl.methods.base import PlannedTraining, balanced_accuracy
from eegtl.methods.deep.shared import NetworkMethod, SharedNetwork, probabilities
from eegtl.methods.deep.space import Choice, SearchSpace, with_choice
from eegtl.training.parts import description
from eegtl.training.settings import Recipe
from eegtl.training.workspace import Workspace

logger = logging.getLogger(__name__)


@dataclass(kw_only=True, eq=False)
class SearchingMethod(NetworkMethod):
    """A method that can choose its recipe by how well sources decode each other.

    Parameters
    ----------
    learning_rates, weight_decays : sequences of float, or None
        The values to try. None keeps the recipe's.
    space : SearchSpace or None
        Any further settings to search, and how.
    """

    learning_rates: Sequence[float] | None = None
    weight_decays: Sequence[float] | None = None
    space: SearchSpace | None = None
    stored_fields: ClassVar[tuple[str, ...]] = ("source_score_", "chosen_")
    added_fields: ClassVar[dict[str, Any]] = {"space": None}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.space, SearchSpace | None):
            raise EegtlError("space must be a mapping with _target_: eegtl.SearchSpace.")
        for name in ("learning_rates", "weight_decays"):
            values = getattr(self, name)
            if values is not None and (np.ndim(values) != 1 or not len(values)):
                raise EegtlError(f"{name} needs a list of at least one value, not {values!r}.")
        self._examples()

    @property
    def searched(self) -> SearchSpace:
        """All that is searched. It has no settings if nothing is."""
        lists = {"learning_rate": self.learning_rates, "weight_decay": self.weight_decays}
        return (self.space or SearchSpace()).with_defaults(lists)

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        if self.space is None:
            return
        self.space.check_sampler()
        for recipe in self._examples():
            try:
                SharedNetwork(recipe=recipe).check_network(target)
            except EegtlError as error:
                raise EegtlError(f"A candidate of the search cannot train. {error}") from error

    def plan_search(self, trainees: Sequence[Sequence[Trials]]) -> list[PlannedTraining]:
        recipes = [with_choice(self.recipe, choice) for choice in self.searched.planned()]
        return self.plan(recipes, trainees)

    def search(
        self, sources: Sequence[Trials], trainees: Sequence[Sequence[Trials]], workspace: Workspace
    ) -> None:
        """Adopt the recipe whose networks, one per set of `trainees`, best decode other sources.

        A search that was killed takes the same steps again, and finds their networks stored.
        """
        # A workspace of its own keeps the search's trainings out of the run's curves.
        inner = Workspace(workspace.folder)
        failures: list[EegtlError] = []

        def held_out(recipe: Recipe, seen: Sequence[Trials]) -> Iterator[FloatArray]:
            network = self.train(recipe, seen, inner, self.seed)
            for source in (source for source in sources if source not in seen):
                answers = probabilities(network, align(source.X, self.alignment, self.block))
                yield balanced_accuracy(answers.argmax(axis=1) == source.labels, source.labels)

        def score(choice: Choice) -> float:
            try:
                recipe = with_choice(self.recipe, choice)
                return float(
                    np.mean([each for seen in trainees for each in held_out(recipe, seen)])
                )
            except EegtlError as error:  # such as a rate at which the loss diverges
                logger.warning(f"The search gives {description(choice)} a score of 0. {error}")
                failures.append(error)
                return 0.0

        tried = self.searched.explore(score, self.seed)
        if len(failures) == len(tried):
            raise failures[0]
        best, self.source_score_ = max(tried, key=lambda pair: pair[1])  # of equals, the first
        self.recipe = with_choice(self.recipe, best)
        self.chosen_ = {name: _as_fact(value) for name, value in best.items()}

    def diagnostics(self) -> dict[str, float | str]:
        if not hasattr(self, "source_score_"):
            return {}
        return {
            "learning_rate": self.recipe.training.learning_rate,
            "weight_decay": self.recipe.training.weight_decay,
            **getattr(self, "chosen_", {}),  # which older decoders lack
            "source_score": self.source_score_,
        }

    def _examples(self) -> list[Recipe]:
        recipes = [with_choice(self.recipe, choice) for choice in self.searched.examples()]
        if any(recipe.training.uses_target for recipe in recipes):
            raise EegtlError("A search cannot try an objective that reads the target's trials.")
        return recipes


@dataclass(kw_only=True, eq=False)
class GridSearch(SearchingMethod, SharedNetwork):
    """Leave one group of sources out for each candidate, then train the best on all sources.

    Parameters
    ----------
    groups : int or None
        The number of groups; None makes each source subject one, as in the paper.
    """

    learning_rates: Sequence[float] | None = (1.25e-3, 1e-3, 8.25e-4, 6.25e-4)
    weight_decays: Sequence[float] | None = (0.0, 1e-5, 1e-4)
    groups: int | None = None
    takes_target_objective = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.groups is not None:
            check_count("groups", self.groups, minimum=2)
        if not self.searched.settings:
            raise EegtlError("There is nothing to search. Give a list, as in search.KEY=[a,b].")

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        available, needed = len(self._units(sources)), self.groups or 2
        if available < needed:
            units = self.searched.hold_out
            raise EegtlError(f"The search needs {needed} source {units}, not {available}.")

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        self.search(sources, self._trainees(sources), workspace)
        super().fit(sources, workspace)

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        return self.plan_search(self._trainees(sources)) + super().planned_trainings(sources)

    def _units(self, sources: Sequence[Trials]) -> list[list[Trials]]:
        """Return the sets of sessions that are held out whole."""
        if self.searched.hold_out == "sessions":
            return [[source] for source in sources]
        return list(by_subject(sources).values())

    def _trainees(self, sources: Sequence[Trials]) -> list[list[Trials]]:
        """Return the sources without each group in turn."""
        units, trainees = self._units(sources), []
        for group in np.array_split(np.arange(len(units)), self.groups or len(units)):
            held_out = {source for position in group for source in units[position]}
            trainees.append([source for source in sources if source not in held_out])
        return trainees


def _as_fact(value: Any) -> float | str:
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        return value
    plain = description(value)
    if isinstance(plain, dict) and "_target_" in plain:
        name = plain.pop("_target_")
        return f"{name}({', '.join(f'{key}={item}' for key, item in plain.items())})"
    return json.dumps(plain)
