"""Scores of predicted probabilities."""

import numpy as np
from scipy.stats import rankdata

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.paradigms import has_rare_class
from eegtl.methods.base import balanced_accuracy


def scores(y: IntArray, probabilities: FloatArray, paradigm: str) -> dict[str, float | None]:
    """Return the four scores of results.csv. `roc_auc` is None with only one class present.

    Balanced accuracy and the one-against-rest ROC AUC average over the classes that occur.
    """
    correct = probabilities.argmax(axis=1) == y
    present = np.unique(y)
    accuracy = float(correct.mean())
    balanced = float(balanced_accuracy(correct, y))
    areas = [_roc_auc(y == label, probabilities[:, label]) for label in present if len(present) > 1]
    return {
        "accuracy": accuracy,
        "balanced_accuracy": balanced,
        "roc_auc": float(np.mean(areas)) if areas else None,
        "score": balanced if has_rare_class(paradigm) else accuracy,
    }


def _roc_auc(positive: np.ndarray, evidence: FloatArray) -> float:
    """The rank-sum form: scikit-learn's checks would cost more than a pairwise method's fit."""
    n_positive = positive.sum()
    wins = rankdata(evidence)[positive].sum() - n_positive * (n_positive + 1) / 2
    return wins / (n_positive * (len(positive) - n_positive))
