"""Any method, trained and calibrated without the loud trials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegtl.data.loud_trials import loud_trials
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.methods.memo import memoised
from eegtl.methods.wrapper import Wrapper
from eegtl.training.workspace import Workspace

_loud_trials = memoised(4096)(loud_trials)


@dataclass(kw_only=True, eq=False)
class Rejecting(Wrapper):
    """What `data.reject` does. Every test trial is still answered and scored.

    Parameters
    ----------
    method : Method
    limit : float or True
        The largest range of a channel in microvolts; True for five times the usual amplitude.
        The calibration is judged by itself, so that the test trials tell it nothing.
    """

    limit: float | bool = True
    stored_fields = ("n_of_sources_", "n_of_calibration_")

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        quiet = self._quiet_sources(sources), self._quiet_calibration(target)
        try:
            super().check(*quiet)
        except EegtlError as error:
            super().check(sources, target)  # if this raises too, the limit is not to blame
            raise EegtlError(f"data.reject={self.limit} leaves too few trials. {error}") from error

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        quiet = self._quiet_sources(sources)
        self.n_of_sources_ = sum(map(len, sources)) - sum(map(len, quiet))
        super().fit(quiet, workspace)

    def calibrate(self, trials: Trials) -> None:
        quiet = self._quiet_calibration(trials)
        super().calibrate(quiet)
        self.n_of_calibration_ = len(trials) - len(quiet)

    def diagnostics(self) -> dict[str, float | str]:
        return {
            **super().diagnostics(),
            "rejected_source_trials": self.n_of_sources_,
            "rejected_calibration_trials": self.n_of_calibration_,
        }

    def _quiet_sources(self, sources: Sequence[Trials]) -> list[Trials]:
        kept = [quiet for quiet in map(self._quiet, sources) if len(quiet)]
        if sources and not kept:
            raise self._nothing_left("source trial")
        return kept

    def _quiet_calibration(self, trials: Trials) -> Trials:
        kept = self._quiet(trials)
        if len(trials) and not len(kept):
            raise self._nothing_left(f"calibration trial of {trials.name}")
        return kept

    def _quiet(self, trials: Trials) -> Trials:
        loud = _loud_trials(trials, self.limit)
        return trials[np.flatnonzero(~loud)] if loud.any() else trials

    def _nothing_left(self, what: str) -> EegtlError:
        return EegtlError(
            f"data.reject={self.limit} leaves out every {what}. A number is a channel's largest "
            "range in microvolts, such as 200."
        )
