"""SSVEP from the evidence at each stimulation frequency, weighed as the sources suggest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from eegtl.alignment.encoding import check_trials
from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials
from eegtl.errors import check_count
from eegtl.methods.base import Access, Method
from eegtl.methods.ssvep.base import FrequencyMethod
from eegtl.methods.ssvep.fbcca import FilterBankCCA
from eegtl.methods.ssvep.spectra import FlickerFilters, Spectra, line_spectra, uncalibrated_evidence
from eegtl.training.workspace import Workspace

# With fewer calibration trials of flicker than this, the filters are worse than none.
_FEWEST_TRIALS = 4


@dataclass(kw_only=True, eq=False)
class FlickerEvidence(FrequencyMethod):
    """Spatial filters from the target's calibration, and a few weights from the sources.

    All frequencies share the weights, so the calibration may lack classes, or be empty. A class
    without a frequency, such as rest, wins when no frequency stands out.

    Parameters
    ----------
    n_harmonics : int
        The multiples of each frequency that count, the frequency itself included.

    Attributes
    ----------
    rehearsal_ : list of arrays, shape (2, n_trials)
        For each source, the classes that it was given as a new person, without calibration and
        with it. -1 is no answer.
    """

    n_harmonics: int = 2

    stored_fields: ClassVar[tuple[str, ...]] = (
        "frequencies_",
        "plain_weights_",
        "weights_",
        "filters_",
        "rehearsal_",
    )

    def __post_init__(self) -> None:
        check_count("n_harmonics", self.n_harmonics)

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    def borrowing_baseline(self) -> Method:
        return FilterBankCCA()

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        self.frequencies_ = sources[0].info.frequencies
        plain = np.concatenate([uncalibrated_evidence(s.X, self._spectra(s)) for s in sources])
        y = np.concatenate([source.labels for source in sources])
        self._match_classes(sources[0].info, plain, y)
        further = self._rehearse(sources)
        evidence = np.dstack([plain, np.concatenate(further)])
        self.plain_weights_ = self._fit_weights(evidence, y)
        uncalibrated = self._probabilities(evidence, self.plain_weights_).argmax(axis=1)

        halves, positions, start = [], [], 0
        for source, more in zip(sources, further, strict=True):
            spectra = self._spectra(source)
            # Each half of a source plays the calibration for the other half.
            order = np.argsort(source.labels, kind="stable")
            for one, other in ((order[::2], order[1::2]), (order[1::2], order[::2])):
                if filters := self._filters(spectra[one], source.labels[one]):
                    halves.append(np.dstack([filters.evidence(spectra[other]), more[other]]))
                    positions.append(start + other)
            start += len(source)
        self.weights_ = None
        calibrated = np.full(len(y), -1)
        if halves:
            evidence, tested = np.concatenate(halves), np.concatenate(positions)
            self.weights_ = self._fit_weights(evidence, y[tested])
            calibrated[tested] = self._probabilities(evidence, self.weights_).argmax(axis=1)
        ends = np.cumsum([len(source) for source in sources])
        self.rehearsal_ = np.split(np.stack([uncalibrated, calibrated]), ends[:-1], axis=1)

    def calibrate(self, trials: Trials) -> None:
        self.filters_ = None
        if len(trials) and self.weights_ is not None:
            self.filters_ = self._filters(self._spectra(trials), trials.labels)

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self._probabilities(*self._evidence(trials.X, self._spectra(trials)))

    def diagnostics(self) -> dict[str, float | str]:
        return {"calibrated": float(self.filters_ is not None)}

    def _rehearse(self, sources: Sequence[Trials]) -> list[FloatArray]:
        """Return the evidence that a subclass adds for each source, to be weighed with the rest."""
        return [np.empty((len(source), len(self.frequencies_), 0)) for source in sources]

    def _evidence(self, X: FloatArray, spectra: Spectra) -> tuple[FloatArray, FloatArray]:
        """Return the evidence that the calibration allows, and the weights that go with it."""
        if self.filters_ is None or self.weights_ is None:
            return uncalibrated_evidence(X, spectra), self.plain_weights_
        return self.filters_.evidence(spectra), self.weights_

    def _spectra(self, trials: Trials) -> Spectra:
        check_trials(trials.X)
        return line_spectra(trials.X, trials.info.sfreq, tuple(self.frequencies_), self.n_harmonics)

    def _filters(self, spectra: Spectra, y: IntArray) -> FlickerFilters | None:
        attended = self.attended_[y]
        enough = np.sum(attended >= 0) >= _FEWEST_TRIALS
        return FlickerFilters.learn(spectra, attended) if enough else None
