"""The classical baseline: covariances, tangent space, logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eegtl.alignment.signal import align
from eegtl.alignment.spd import (
    covariances,
    fill_null_space,
    full_rank,
    geometric_mean,
    principal_subspace,
    tangent_vectors,
)
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import check_number
from eegtl.methods.aligned import AlignedMethod
from eegtl.methods.linear import LinearClassifier
from eegtl.methods.memo import memoised
from eegtl.training.workspace import Workspace

_MEAN_TRIALS = 512


@dataclass(kw_only=True, eq=False)
class TangentClassifier(AlignedMethod):
    """Logistic regression in the tangent space at the sources' geometric mean.

    Parameters
    ----------
    C : float
        The inverse strength of the L2 penalty, as in scikit-learn.
    """

    C: float = 1.0

    stored_fields = ("projection_", "classifier_", "fills_null_space_")
    added_fields: ClassVar[dict[str, Any]] = {"fills_null_space_": False}
    revision = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("C", self.C)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        from sklearn.linear_model import LogisticRegression

        covs = np.concatenate(
            [_aligned_covariances(s, self.alignment, self.block) for s in sources]
        )
        # The point of tangency need not be exact, and a sample finds it many times faster.
        sample = covs[:: -(-len(covs) // _MEAN_TRIALS)]
        sample, self.fills_null_space_ = fill_null_space(sample, sample.mean(axis=0)), True
        values, vectors = principal_subspace(geometric_mean(sample, tol=1e-3))
        self.projection_ = (vectors / np.sqrt(values)).T
        info = sources[0].info
        weights = "balanced" if info.has_rare_class else None
        regression = LogisticRegression(C=self.C, class_weight=weights, max_iter=1000)
        regression.fit(self._vectors(covs), np.concatenate([s.labels for s in sources]))
        self.classifier_ = LinearClassifier.from_sklearn(regression, len(info.classes))

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.classifier_.predict_proba(self._vectors(covariances(self.aligned(trials))))

    def _vectors(self, covs: FloatArray) -> FloatArray:
        regular = fill_null_space if self.fills_null_space_ else full_rank
        return tangent_vectors(regular(self.projection_ @ covs @ self.projection_.T))


@memoised(256)
def _aligned_covariances(source: Trials, alignment: str, block: int | None) -> FloatArray:
    return covariances(align(source.X, alignment, block))
