"""An SSVEP method that gives way to filter-bank CCA where it promises nothing better."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.methods.base import with_parts
from eegtl.methods.ssvep.evidence import FlickerEvidence
from eegtl.methods.ssvep.fbcca import FilterBankCCA
from eegtl.methods.wrapper import Wrapper
from eegtl.training.workspace import Workspace

# The lead over FBCCA that the sources must show, in standard errors. One channel has no spatial
# pattern to learn, so a lead needs proof, and more than usual, as the weights were fitted on the
# same trials. With several channels a lead is expected, and only a clear lag counts against it.
_LEAD_WITH_ONE_CHANNEL = 3.0
_LEAD_WITH_SEVERAL = -1.0


@dataclass(kw_only=True, eq=False)
class FbccaFallback(Wrapper):
    """Answer exactly as `FilterBankCCA` does, unless the sources speak for `method`.

    Both decode the sources, and `method` does so without calibration and with it. The comparison
    that fits the target's calibration decides. In a pipeline's settings this is `fallback: true`.

    Parameters
    ----------
    method : Method
        A `FlickerEvidence` or an `AdaptiveFlicker`, which may be damped.

    Examples
    --------
    >>> method = FbccaFallback(method=eegtl.Damped(method=eegtl.AdaptiveFlicker()))
    """

    stored_fields = ("fbcca_", "leads_", "lead_", "falls_back_")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._flicker()

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        super().fit(sources, workspace)
        self.fbcca_ = FilterBankCCA()
        self.fbcca_.fit(sources, workspace)
        theirs = np.concatenate([self.fbcca_.source_answers(source) for source in sources])
        y = np.concatenate([source.labels for source in sources])
        self.leads_ = [lead(ours, theirs, y) for ours in np.hstack(self._flicker().rehearsal_)]

    def calibrate(self, trials: Trials) -> None:
        super().calibrate(trials)
        uncalibrated, calibrated = self.leads_
        self.lead_ = uncalibrated if self._flicker().filters_ is None else calibrated
        one_channel = len(trials.info.ch_names) == 1
        needed = _LEAD_WITH_ONE_CHANNEL if one_channel else _LEAD_WITH_SEVERAL
        self.falls_back_ = self.lead_ < needed

    def predict_proba(self, trials: Trials) -> FloatArray:
        # The method sees the trials in either case, as it is what flags the loud ones.
        own = self.method.predict_proba(trials)
        return self.fbcca_.predict_proba(trials) if self.falls_back_ else own

    def diagnostics(self) -> dict[str, float | str]:
        choice = {"lead_over_fbcca": round(self.lead_, 2), "uses_fbcca": float(self.falls_back_)}
        return {**super().diagnostics(), **choice}

    def _flicker(self) -> FlickerEvidence:
        for part in with_parts(self.method):
            if isinstance(part, FlickerEvidence):
                return part
        raise EegtlError("fallback is for SSVEP's recommended and flicker_filters. Leave it out.")


def lead(ours: IntArray, theirs: IntArray, y: IntArray) -> float:
    """Return by how many standard errors our answers beat theirs, where we gave one (not -1).

    This is McNemar's statistic (Psychometrika 12, 1947): (wins - losses) / sqrt(wins + losses).
    """
    answered = ours >= 0
    wins = np.sum(answered & (ours == y) & (theirs != y))
    losses = np.sum(answered & (ours != y) & (theirs == y))
    return float((wins - losses) / np.sqrt(max(wins + losses, 1)))
