"""The classical baseline: covariances, tangent space, logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, ClassVar

import numpy as np

from eegtl.alignment.signal import align
from eegtl.alignment.spd import (
    approximate_mean,
    covariances,
    fill_null_space,
    filled_tangent_vectors,
    full_rank,
    principal_subspace,
    tangent_vectors,
)
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import check_choice, check_number
from eegtl.methods.aligned import AlignedMethod
from eegtl.methods.linear import LinearClassifier
from eegtl.methods.memo import memoised
from eegtl.training.workspace import Workspace

_MEAN_TRIALS = 512
_SESSIONS = 4096  # whose features are kept from fold to fold, if memory allows


@dataclass(kw_only=True, eq=False)
class TangentClassifier(AlignedMethod):
    """Logistic regression in the tangent space of the covariances.

    Parameters
    ----------
    C : float
        The inverse strength of the L2 penalty, as in scikit-learn.
    tangent_point : "mean" or "identity"
        The sources' geometric mean, or the identity, around which alignment has put everyone. There
        a source's vectors do not depend on the others, and are computed once for all folds. Without
        alignment it is always the mean.
    """

    C: float = 1.0
    tangent_point: str = "mean"

    stored_fields = ("projection_", "classifier_", "fills_null_space_")
    added_fields: ClassVar[dict[str, Any]] = {"fills_null_space_": False, "tangent_point": "mean"}
    revision = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("C", self.C)
        check_choice("tangent_point", self.tangent_point, ("mean", "identity"))

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        from sklearn.linear_model import LogisticRegression

        info, self.fills_null_space_ = sources[0].info, True
        if self.tangent_point == "identity" and self.alignment != "none":
            self.projection_: FloatArray = np.eye(len(info.ch_names))
            vectors = [_vectors_at_identity(s, self.alignment, self.block) for s in sources]
        else:
            covs = [_aligned_covariances(s, self.alignment, self.block) for s in sources]
            self.projection_ = _whitener_of_mean(covs)
            vectors = [self._vectors(each) for each in covs]
        weights = "balanced" if info.has_rare_class else None
        regression = LogisticRegression(C=self.C, class_weight=weights, max_iter=1000)
        regression.fit(np.concatenate(vectors), np.concatenate([s.labels for s in sources]))
        self.classifier_ = LinearClassifier.from_sklearn(regression, len(info.classes))

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.classifier_.predict_proba(self._vectors(covariances(self.aligned(trials))))

    def _vectors(self, covs: FloatArray) -> FloatArray:
        whitened = self.projection_ @ covs @ self.projection_.T
        if self.fills_null_space_:
            return filled_tangent_vectors(whitened)
        return tangent_vectors(full_rank(whitened))


def _whitener_of_mean(covs: Sequence[FloatArray]) -> FloatArray:
    """Return the map, shape (rank, n_chans), that takes the geometric mean to the identity."""
    # The point of tangency need not be exact, and a sample finds it many times faster.
    every = [cov for session in covs for cov in session]
    sample = np.stack(every[:: ceil(len(every) / _MEAN_TRIALS)])
    sample = fill_null_space(sample, sample.mean(axis=0))
    values, vectors = principal_subspace(approximate_mean(sample))
    return (vectors / np.sqrt(values)).T


@memoised(_SESSIONS)
def _vectors_at_identity(source: Trials, alignment: str, block: int | None) -> FloatArray:
    covs = covariances(align(source.X, alignment, block))
    return filled_tangent_vectors(covs).astype(np.float32)


@memoised(_SESSIONS)
def _aligned_covariances(source: Trials, alignment: str, block: int | None) -> FloatArray:
    return covariances(align(source.X, alignment, block))
