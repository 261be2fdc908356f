"""A trained pipeline that a new person can calibrate and use."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.inputs import as_trials, own_labels
from eegtl.data.names import listing
from eegtl.data.pieces import pieces
from eegtl.data.trials import TrialInfo, Trials
from eegtl.decoding.folder import read_folder, write_folder
from eegtl.decoding.remarks import delay_remark
from eegtl.decoding.repair import ChannelRepair, Repaired
from eegtl.decoding.storage import decode, encode
from eegtl.decoding.stream import Stream
from eegtl.errors import EegtlError
from eegtl.evaluation.access import checked_probabilities, visible_calibration
from eegtl.evaluation.speller import WANTED_ACCURACY, Spelled, Speller, is_speller
from eegtl.methods.base import Access, Method, throwaway, with_parts
from eegtl.methods.damped import Damped
from eegtl.training.workspace import Workspace

if TYPE_CHECKING:
    from torch import nn


@dataclass(kw_only=True, eq=False)
class Decoder:
    """A fitted method with what it expects of its input. Get one from `eegtl.load`.

    Trials are arrays of shape (n_trials, n_chans, n_times) in microvolts, MNE Epochs or `Trials`,
    filtered to `info.band`. Channels are matched by name and another rate is resampled; for
    arrays that differ from the training data, pass `ch_names` and `sfreq`. Up to a third of the
    channels may be missing, flat or saturated: they are estimated from the others, with a warning.

    Parameters
    ----------
    pipeline : str
        The pipeline's name.
    info : TrialInfo
        The classes, channels, rate and preprocessing of the training data.
    n_times, amplitude : int, float
        The training trials' samples, and their median standard deviation.
    calibration : float
        The trials, or the fraction of a recording, that `eegtl predict` calibrates on.
    method : Method
        Fitted on the sources.
    calibrated : bool
        Whether the method has been calibrated on a person.
    repair : ChannelRepair
        Estimates lost channels from the others.
    frozen : bool
        Whether it has stopped learning; see `freeze`.

    Examples
    --------
    >>> decoder = eegtl.load("runs/fit/decoder")
    >>> decoder.calibrate(epochs[:24]).predict(epochs[24:])
    """

    pipeline: str
    info: TrialInfo
    n_times: int
    amplitude: float
    calibration: float
    method: Method = field(repr=False)
    calibrated: bool = False
    repair: ChannelRepair = field(default_factory=ChannelRepair, repr=False)
    frozen: bool = False

    @classmethod
    def fit(
        cls,
        name: str,
        method: Method,
        sources: Sequence[Trials],
        *,
        calibration: float = 0,
        workspace: Workspace | None = None,
    ) -> Self:
        """Train `method` on all sources.

        Parameters
        ----------
        name : str
            The pipeline's, for messages.
        method : Method
            It is trained in place.
        sources : list of Trials
            Labelled, one per session.
        calibration : float
            The trials, or the fraction of a recording, that `eegtl predict` calibrates on.
        workspace : Workspace, optional
            Where trained networks are kept for reuse.

        Returns
        -------
        Decoder
        """
        method.fit(sources, workspace or Workspace())
        # Borrowed sources come later, and may be in another unit.
        own = [source for source in sources if source.info.dataset == sources[0].info.dataset]
        return cls(
            pipeline=name,
            info=sources[0].info,
            n_times=sources[0].X.shape[2],
            amplitude=float(np.median([_amplitude(source.X) for source in own])),
            calibration=calibration,
            method=method,
            repair=ChannelRepair.fit(own),
        )

    @property
    def classes(self) -> tuple[str, ...]:
        """The order of `predict_proba`'s columns."""
        return self.info.classes

    @property
    def target_access(self) -> Access:
        return Access(self.method.target_access)

    @property
    def flags_loud_trials(self) -> bool:
        """Whether the pipeline damps artefacts, as one with `damp: true` does."""
        return any(isinstance(part, Damped) for part in with_parts(self.method))

    @property
    def loud(self) -> np.ndarray:
        """For each trial of the latest prediction, whether it held an artefact."""
        return getattr(self, "_loud", np.zeros(0, bool))

    def freeze(self, frozen: bool = True) -> Self:
        """Learn nothing from the trials that are decoded from now on. `calibrate` still works.

        Each trial then gets the answer that it would get if it came next. `save` keeps the choice.

        Parameters
        ----------
        frozen : bool
            False lets an adaptive decoder learn again.

        Returns
        -------
        Decoder
            This one.
        """
        self.frozen = bool(frozen)
        return self

    def calibrate(
        self,
        trials: Any,
        labels: Any = None,
        *,
        ch_names: Sequence[str] | None = None,
        sfreq: float | None = None,
    ) -> Self:
        """Start on a new person or session, forgetting any earlier one.

        Parameters
        ----------
        trials : array of shape (n_trials, n_chans, n_times), mne.Epochs or Trials
        labels : array of class names, shape (n_trials,), optional
            Used only if the pipeline learns from labels; by default those of the Epochs.
        ch_names, sfreq : optional
            Of an array; by default those of the training data.

        Returns
        -------
        Decoder
            This one.
        """
        if not self.target_access.labelled:
            labels = None
        elif labels is None:
            labels = own_labels(trials)
        matched = self._matched(trials, labels, ch_names, sfreq)
        if self.target_access.labelled and labels is None:
            if len(matched):
                raise EegtlError(f"{self.pipeline} needs the labels of its calibration trials.")
            matched = replace(matched, y=np.zeros(0, np.int64))
        repair = ChannelRepair(self.repair.trained)
        repaired = repair(matched.X, self.info.ch_names, learn=True)
        _warn_of_faults(repaired, self.info)
        matched = replace(matched, X=repaired.X)[np.flatnonzero(repaired.usable)]
        if len(matched):
            self.warn_if_unlike(matched.X)
        # On a copy, so that a refused calibration leaves the earlier one in place.
        method = copy.deepcopy(self.method)
        method.calibrate(visible_calibration(method, matched))
        self.method, self.repair, self.calibrated = method, repair, True
        if remark := delay_remark(method, only_if_clear=True):
            warnings.warn(remark, stacklevel=2)
        return self

    def diagnostics(self) -> dict[str, float | str]:
        """Return what the pipeline has found out about the person, such as a P300's `delay_ms`.

        Returns
        -------
        dict
            As in a run's diagnostics.csv. It is empty before the first calibration or trial.
        """
        return self.method.diagnostics() if self.calibrated else {}

    def predict_proba(
        self, trials: Any, *, ch_names: Sequence[str] | None = None, sfreq: float | None = None
    ) -> FloatArray:
        """Return each class's probability. An adaptive decoder adapts.

        Parameters
        ----------
        trials, ch_names, sfreq
            As in `calibrate`.

        Returns
        -------
        array, shape (n_trials, n_classes)
            A trial with NaN, or with too few working channels, gets a row of NaN and a warning,
            and leaves the decoder as it was. A loud one is answered, and shows in `loud`.
        """
        matched = self._matched(trials, None, ch_names, sfreq)
        probabilities, repaired = self.decode(matched)
        self._loud = repaired.loud
        _warn_of_faults(repaired, self.info)
        if repaired.usable.any():
            self.warn_if_unlike(repaired.X[np.flatnonzero(repaired.usable)[:64]])
        return probabilities

    def decode(self, trials: Trials, *, adapt: bool = True) -> tuple[FloatArray, Repaired]:
        """The core of `predict_proba`, for trials that match `info`. It warns of nothing.

        Parameters
        ----------
        trials : Trials
            The new person's trials.
        adapt : bool
            With False the answers are the same, but the decoder forgets the trials again.

        Returns
        -------
        probabilities : array, shape (n_trials, n_classes)
        repaired : Repaired
            The signal that was decoded, its lost channels, and which trials were usable or loud.
        """
        if not self.calibrated:
            self._start_without_calibration(trials)
        adaptive = self.target_access.streams
        learns = adaptive and adapt and not self.frozen
        repaired = self.repair(trials.X, self.info.ch_names, learn=learns)
        result = np.full((len(trials), len(self.classes)), np.nan)
        usable = np.flatnonzero(repaired.usable)
        if not len(usable):
            return result, repaired
        mended = replace(trials, X=repaired.X)
        if adaptive and self.frozen:  # no trial may learn even from those before it in this call
            batches = list(usable[:, None])
        elif self.target_access.offline or (adaptive and not learns):  # these need all at once
            batches = [usable]
        else:
            batches = [usable[piece] for piece in pieces(len(usable), trials.X.nbytes)]
        for batch in batches:
            method = throwaway(self.method) if adaptive and not learns else self.method
            chosen = mended if len(batch) == len(mended) else mended[batch]
            result[batch] = checked_probabilities(method, chosen)
            if len(loud := method.loud_trials()):
                repaired.loud[batch] = loud[-len(batch) :]
        return result, repaired

    def predict(
        self, trials: Any, *, ch_names: Sequence[str] | None = None, sfreq: float | None = None
    ) -> np.ndarray:
        """Return each trial's likeliest class. An adaptive decoder adapts.

        Parameters
        ----------
        trials, ch_names, sfreq
            As in `calibrate`.

        Returns
        -------
        array of str, shape (n_trials,)
            A trial without a decision gets "".
        """
        return self.decisions(self.predict_proba(trials, ch_names=ch_names, sfreq=sfreq))

    def decisions(self, probabilities: FloatArray) -> np.ndarray:
        """Name the likeliest classes, without showing an adaptive decoder the trials twice.

        Parameters
        ----------
        probabilities : array, shape (n_trials, n_classes)
            From `predict_proba`.

        Returns
        -------
        array of str, shape (n_trials,)
            A row of NaN gets "".
        """
        names = np.array(self.classes)[probabilities.argmax(axis=1)]
        return np.where(np.isnan(probabilities).any(axis=1), "", names)

    def spell(
        self,
        trials: Any,
        probabilities: FloatArray | None = None,
        *,
        accuracy: float = WANTED_ACCURACY,
    ) -> list[Spelled]:
        """Decide each character of a speller after the first repetition that makes it sure.

        Parameters
        ----------
        trials : Trials, or mne.Epochs with the metadata `stimulus` and `character`
            The new person's trials.
        probabilities : array, shape (n_trials, 2), optional
            What `predict_proba` gave, if it has seen these trials already.
        accuracy : float
            A character is decided once it is right with this probability.

        Returns
        -------
        list of Spelled
            Each has its `symbol`, the `repetitions` that it took, and its `confidence`.
        """
        flashes = self._matched(trials, None, None, None)
        if not is_speller(flashes):
            raise EegtlError(
                "Spelling needs a decoder fitted with data.grid, and each trial's stimulus and "
                "character."
            )
        speller, spelled = Speller(self.info.grid, accuracy), []
        answers = self.predict_proba(flashes) if probabilities is None else probabilities
        if np.shape(answers) != (len(flashes), 2):
            raise EegtlError(f"{len(flashes)} flashes, and probabilities of {np.shape(answers)}.")
        for flash, answer in zip(np.c_[flashes.character, flashes.stimulus], answers, strict=True):
            spelled += speller.add(flash[0], flash[1], answer[1])
        return spelled + speller.finish()

    def stream(
        self,
        *,
        ch_names: Sequence[str] | None = None,
        sfreq: float | None = None,
        calibration: int = 0,
        every: float | None = None,
        speller_accuracy: float = WANTED_ACCURACY,
    ) -> Stream:
        """Decode raw signal as it arrives.

        Parameters
        ----------
        ch_names, sfreq : optional
            Of the signal; by default those of the training data.
        calibration : int
            The first trials calibrate, and get no decision.
        every : float, optional
            Decode the latest window every so many seconds, instead of a trial at each marker.
            Calibration then takes consecutive windows, or marked trials if it needs labels.
        speller_accuracy : float
            A speller's character is decided once it is right with this probability.

        Returns
        -------
        Stream
        """
        names = self.info.ch_names if ch_names is None else ch_names
        rate = sfreq or self.info.sfreq
        return Stream(
            self, list(names), rate, calibration, every=every, speller_accuracy=speller_accuracy
        )

    def braindecode_modules(self) -> list[nn.Module]:
        """Return copies of the plain braindecode models now in use. They take aligned trials.

        Returns
        -------
        list of torch.nn.Module
        """
        networks = self.method.active_networks()
        if not networks:
            raise EegtlError(f"{self.pipeline} holds no braindecode model.")
        return [copy.deepcopy(network.module) for network in networks]

    def save(self, path: Path | str) -> None:
        """Write the decoder, with its calibration and all that it has adapted to, into a folder.

        Parameters
        ----------
        path : path
            A decoder that is there already stays whole until the new one is.
        """
        for part in with_parts(self.method):
            part.check_storable()
        arrays: dict[str, np.ndarray] = {}
        content = {each.name: getattr(self, each.name) for each in fields(self)}
        content |= {"info": asdict(self.info), "method": encode(self.method, arrays)}
        content["repair"] = encode(vars(self.repair), arrays, "repair")
        write_folder(Path(path), content, arrays)

    def warn_if_unlike(self, X: FloatArray) -> None:
        """Warn of trials in another unit, or not filtered: both decode badly without a word.

        Parameters
        ----------
        X : array, shape (n_trials, n_chans, n_times)
        """
        if not 1e-2 < _amplitude(X) / self.amplitude < 1e2:
            warnings.warn(
                f"The trials' amplitude is {_amplitude(X):.3g}, and the training data's was "
                f"{self.amplitude:.3g}. Give arrays in microvolts, and Epochs in volts.",
                stacklevel=3,
            )
        if self.info.band is not None:
            power = np.abs(np.fft.rfft(X[:64] * np.hanning(X.shape[2]))) ** 2
            frequencies = np.fft.rfftfreq(X.shape[2], 1 / self.info.sfreq)
            low, high = self.info.band
            inside = (frequencies >= low / 2 - 2 * frequencies[1]) & (frequencies <= 1.5 * high)
            if power[..., inside].sum() < 0.8 * power.sum():
                warnings.warn(
                    f"The trials do not look filtered to {low:g}-{high:g} Hz, as the training data "
                    "was. Filter the recording before cutting it, or use decoder.stream.",
                    stacklevel=3,
                )

    def _matched(
        self, trials: Any, labels: Any, ch_names: Sequence[str] | None, sfreq: float | None
    ) -> Trials:
        return as_trials(
            trials,
            labels,
            ch_names=ch_names,
            sfreq=sfreq,
            like=self.info,
            n_times=self.n_times,
            amplitude=self.amplitude,
        )

    def _start_without_calibration(self, like: Trials) -> None:
        try:
            self.calibrate(like[:0])
        except EegtlError as error:
            raise EegtlError(f"{self.pipeline} must be calibrated first. {error}") from error
        if self.frozen and self.target_access.streams:
            warnings.warn(
                f"{self.pipeline} is frozen without a calibration, so it never gets to know this "
                "person. Calibrate it first.",
                stacklevel=4,
            )


def load(path: Path | str) -> Decoder:
    """Open a decoder. Nothing that its files name is imported or run.

    Parameters
    ----------
    path : path
        A folder that `Decoder.save` wrote, or the run folder of `experiment=fit`.

    Returns
    -------
    Decoder
    """
    document, arrays = read_folder(Path(path))
    try:
        method = decode(document["method"], arrays)
        if not isinstance(method, Method):
            raise EegtlError("It holds no method.")
        plain = ("pipeline", "n_times", "amplitude", "calibration", "calibrated")
        info = TrialInfo.from_json(document["info"])
        repair = ChannelRepair(**decode(document.get("repair"), arrays) or {})
        decoder = Decoder(
            info=info, method=method, repair=repair, **{k: document[k] for k in plain}
        )
        return decoder.freeze(document.get("frozen", False))
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise EegtlError(f"Cannot open the decoder {path}. {error}") from error


def _warn_of_faults(repaired: Repaired, info: TrialInfo) -> None:
    usable, names = repaired.usable, np.array(info.ch_names)
    if (estimated := repaired.lost[usable]).any():
        warnings.warn(
            f"Channel(s) {listing(names[estimated.any(axis=0)])} are missing, flat or railed in "
            f"{estimated.any(axis=1).sum()} of {len(usable)} trials, and are estimated from the "
            "others.",
            stacklevel=3,
        )
    if repaired.loud.any():
        shown = ", ".join(map(str, np.flatnonzero(repaired.loud)[:10]))
        warnings.warn(
            f"{repaired.loud.sum()} of {len(usable)} trials are far louder than the others "
            f"(positions {shown}). They are damped and decided, and nothing adapts to them.",
            stacklevel=3,
        )
    if not usable.all():
        shown = ", ".join(map(str, np.flatnonzero(~usable)[:10]))
        lost = repaired.lost[~usable].all(axis=0)
        cause = f" They lack {listing(names[lost])}." if lost.any() and not lost.all() else ""
        warnings.warn(
            f"{np.sum(~usable)} of {len(usable)} trials hold NaN, infinite values or too few "
            f"working channels (positions {shown}).{cause} They get no decision, and nothing "
            "adapts to them.",
            stacklevel=3,
        )


def _amplitude(X: FloatArray) -> float:
    return float(np.median(X[:64].std(axis=2)))
