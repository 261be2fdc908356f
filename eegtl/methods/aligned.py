"""The ways in which a target's signal gets its alignment reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from eegtl.alignment.signal import KINDS, Aligner, RunningAligner, align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_choice, check_count
from eegtl.methods.base import REFERENCE_ACCESS, Access, Method, check_layout, require_calibration

# Calibration may be from another day, so its baseline counts as no more than this many trials.
BASELINE_TRIALS = 24


@dataclass(kw_only=True, eq=False)
class AlignedMethod(Method):
    """A method that works on aligned signals.

    Parameters
    ----------
    alignment : "none", "ea" or "ra"
    block : int or None
        Sources, and an offline target, are aligned in blocks of this many trials.
    reference : "calibration", "running" or "offline"
        The target's reference: fixed after calibration, growing with each trial, or per block.
    forgetting : float
        Of the running reference, per trial.
    """

    alignment: str = "ea"
    block: int | None = 24
    reference: str = "calibration"
    forgetting: float = 0.0
    stored_fields: ClassVar[tuple[str, ...]] = ("aligner_", "running_", "calibration_")

    def __post_init__(self) -> None:
        check_choice("alignment", self.alignment, KINDS)
        check_choice("reference", self.reference, REFERENCE_ACCESS)
        if self.block is not None:
            check_count("block", self.block)
        if self.reference == "running" and self.alignment != "ea":
            raise EegtlError(f"A running reference needs alignment=ea, not {self.alignment}.")
        self.running_ = RunningAligner(self.forgetting)

    @property
    def target_access(self) -> Access:
        return Access.NONE if self.alignment == "none" else REFERENCE_ACCESS[self.reference]

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        check_layout(sources, target, otherwise="tsa or galia_fast")
        if self.alignment != "none" and self.reference == "calibration":
            require_calibration(target, "The alignment reference")

    def calibrate(self, trials: Trials) -> None:
        if self.alignment == "none":
            return
        if self.reference == "calibration":
            self.aligner_ = Aligner(self.alignment).fit(trials.X)
        elif self.reference == "running":
            self.running_ = RunningAligner(self.forgetting).update(trials.X)
        else:
            self.calibration_ = trials.unlabelled()

    def aligned(self, trials: Trials) -> FloatArray:
        """Return the target's aligned signal. A running reference takes the trials in.

        Parameters
        ----------
        trials : Trials

        Returns
        -------
        array, shape (n_trials, n_chans, n_times)
        """
        X = trials.X
        if self.alignment == "none":
            return X
        if self.reference == "calibration":
            return self.aligner_.transform(X)
        if self.reference == "running":
            return np.concatenate([self.running_.update(x).transform(x) for x in X[:, None]])
        return self.aligned_with_calibration(trials)[-len(trials) :]

    def aligned_with_calibration(self, trials: Trials) -> FloatArray:
        """Offline: align the whole session, which the calibration trials may be the start of.

        Parameters
        ----------
        trials : Trials

        Returns
        -------
        array, shape (n_aligned, n_chans, n_times)
            `trials` come last, after the calibration trials if these are of the same session.
        """
        same_session = self.calibration_.session == trials.session
        X = np.concatenate([self.calibration_.X, trials.X]) if same_session else trials.X
        return align(X, self.alignment, self.block)
