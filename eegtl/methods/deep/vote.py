"""Votes among networks trained on one subject each (Junqueira et al. 2024)."""

import os
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import EegtlError, check_count
from eegtl.methods.base import Access, PlannedTraining, balanced_accuracy, require_calibration
from eegtl.methods.deep.search import SearchingMethod
from eegtl.methods.deep.shared import probabilities
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class Vote(SearchingMethod):
    """The `k` networks that decode the calibration trials best vote, weighted by exp(accuracy).

    Each network is trained on one source subject, as in Junqueira et al. (2024).

    Parameters
    ----------
    k : int
        The number of voters.
    soft : bool
        Average the voters' probabilities instead of counting their decisions.
    learning_rates, weight_decays : sequences of float, or None
        Search these for the pair with which one source's network decodes the other sources best.
    space : SearchSpace or None
        Further settings to search with them.
    """

    k: int = 3
    soft: bool = False
    added_fields: ClassVar = {"learning_rates": None, "weight_decays": None}
    stored_fields = ("networks_", "weights_", "voters_")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("k", self.k)
        if self.reference != "calibration":
            raise EegtlError("A vote takes its alignment reference from the calibration trials.")

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        require_calibration(target, "Choosing the voters")
        if (available := len(by_subject(sources))) < self.k:
            raise EegtlError(f"{self.k} voters need {self.k} source subjects, not {available}.")
        if self.searched.settings and available < 2:
            raise EegtlError(f"The search needs 2 source subjects, not {available}.")

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        # After a search, the voters are among the networks that it has trained.
        return self.plan_search(list(by_subject(sources).values()))

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        sessions = by_subject(sources)
        if self.searched.settings:
            self.search(sources, list(sessions.values()), workspace)
        # Parallel folds need the same networks. In different orders they share the work.
        order = random.Random(os.getpid()).sample(list(sessions), len(sessions))
        trained = {
            name: self.train(self.recipe, sessions[name], workspace, self.seed) for name in order
        }
        self.networks_ = {name: trained[name] for name in sessions}

    def calibrate(self, trials: Trials) -> None:
        require_calibration(trials, "Choosing the voters")
        super().calibrate(trials)
        X, names = self.aligned(trials), list(self.networks_)
        answers = np.stack([probabilities(network, X) for network in self.networks_.values()])
        chosen, self.weights_ = choose_voters(
            answers, trials.labels, self.k, balanced=trials.info.has_rare_class
        )
        self.voters_ = [names[index] for index in chosen]

    def predict_proba(self, trials: Trials) -> FloatArray:
        X = self.aligned(trials)
        answers = np.stack([probabilities(network, X) for network in self.active_networks()])
        return count_votes(answers, self.weights_, soft=self.soft)

    def active_networks(self) -> list[Any]:
        return [self.networks_[name] for name in getattr(self, "voters_", self.networks_)]

    def diagnostics(self) -> dict[str, float | str]:
        return {"best_source": self.voters_[0]} | super().diagnostics()


def choose_voters(
    answers: FloatArray, y: IntArray, k: int, *, balanced: bool = False
) -> tuple[IntArray, FloatArray]:
    """Return the k most accurate models and their weights. Of equals, the earlier one wins.

    Parameters
    ----------
    answers : array, shape (n_models, n_trials, n_classes)
    """
    correct = answers.argmax(axis=2) == y
    accuracy = balanced_accuracy(correct, y) if balanced else correct.mean(axis=1)
    chosen = np.argsort(-accuracy.round(12), kind="stable")[:k]
    return chosen, np.exp(accuracy[chosen])


def count_votes(answers: FloatArray, weights: FloatArray, *, soft: bool = False) -> FloatArray:
    """Return each class's share of the weighted votes. A tie goes to the earlier class."""
    votes = answers if soft else np.eye(answers.shape[2])[answers.argmax(axis=2)]
    return np.average(votes, axis=0, weights=weights)
