"""Decode one person's recording: calibrate on its first trials, predict the rest."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eegtl.data.calibration import check_amount, first_trials
from eegtl.data.trials import Trials
from eegtl.decoding.decoder import Decoder
from eegtl.decoding.remarks import delay_remark
from eegtl.errors import EegtlError
from eegtl.evaluation.metrics import scores
from eegtl.evaluation.speller import WANTED_ACCURACY, Spelled, is_speller, spell

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decoded:
    """`table` has `trial`, `prediction` and `p_<class>`, and `label` if there are labels."""

    table: pd.DataFrame
    summary: str


def decode_recording(
    decoder: Decoder,
    trials: Trials,
    calibration: float | None = None,
    speller_accuracy: float = WANTED_ACCURACY,
) -> Decoded:
    """Decode `trials`, whose unknown labels are -1.

    By default a decoder that was saved calibrated goes on as it is, and another calibrates on as
    many trials as it was fitted for.
    """
    y = np.full(len(trials), -1) if trials.y is None else trials.y
    n_first = _calibration_size(decoder, trials, y, calibration)
    how = calibration_phrase(n_first, decoder.calibrated)
    needless = n_first and calibration is None and _starts_uncalibrated(decoder, trials)
    if n_first:
        decoder.calibrate(trials[:n_first])
        _warn_of_lacking_classes(y, n_first, decoder.classes)
    test, y = trials[n_first:], y[n_first:]
    probabilities = decoder.predict_proba(test)
    decided = ~np.isnan(probabilities).any(axis=1)
    if not decided.any():
        raise EegtlError("No trial can be decoded: each holds NaN or too few working channels.")
    table = pd.DataFrame(
        {
            "trial": np.arange(n_first, len(trials)),
            "prediction": decoder.decisions(probabilities),
            **{f"p_{name}": probabilities[:, i].round(8) for i, name in enumerate(decoder.classes)},
        }
    )
    lines = [f"{decoder.pipeline}: {how}, decoded {decided.sum()}."]
    if needless:
        lines.append(
            f"The first {n_first} trials have no decision. This pipeline also works without a "
            "calibration: --calibration 0 decodes them all."
        )
    if not decided.all():
        flagged = ", ".join(map(str, table["trial"][~decided]))
        lines.append(f"No decision, for NaN or too few working channels, in trials {flagged}.")
    if (scored := decided & (y >= 0)).any():
        table["label"] = np.array([*decoder.classes, ""])[y]
        result = scores(y[scored], probabilities[scored], decoder.info.paradigm)
        lines.append(
            f"On {scored.sum()} labelled trials: accuracy {result['accuracy']:.3f}, "
            f"balanced accuracy {result['balanced_accuracy']:.3f}."
        )
    if decoder.flags_loud_trials:
        table["loud"] = decoder.loud
        if decoder.loud.any():
            flagged = ", ".join(map(str, table["trial"][decoder.loud]))
            lines.append(f"Loud, and so damped and not learnt from: trials {flagged}.")
    if decoder.calibrated and (remark := delay_remark(decoder.method)):
        lines.append(remark)
    if is_speller(test):
        kept = np.flatnonzero(decided)
        lines.append(f"Text: {spell(test[kept], probabilities[kept, 1])}")
        lines.append(
            spelling_summary(decoder.spell(test, probabilities, accuracy=speller_accuracy))
        )
    return Decoded(table, "\n".join(lines))


def _warn_of_lacking_classes(y: np.ndarray, n_first: int, classes: Sequence[str]) -> None:
    absent = np.setdiff1d(y[y >= 0], y[:n_first])
    if len(absent) and (y[:n_first] >= 0).all():
        logger.warning(
            f"The calibration lacks a class: no {', '.join(classes[label] for label in absent)} "
            f"in the first {n_first} trials. That misleads any pipeline that aligns or adapts."
        )


def calibration_phrase(n_trials: int, calibrated_before: bool) -> str:
    if n_trials:
        return f"calibrated on {n_trials} trials"
    return "calibrated earlier" if calibrated_before else "without calibration"


def spelling_summary(spelled: Sequence[Spelled], separator: str = "") -> str:
    repetitions = np.mean([each.repetitions for each in spelled])
    text = separator.join(each.symbol for each in spelled)
    return f"Stopping when sure, after {repetitions:.1f} repetitions on average: {text}"


def _starts_uncalibrated(decoder: Decoder, trials: Trials) -> bool:
    try:
        copy.copy(decoder).calibrate(trials[:0])  # which works on a copy of the method
    except EegtlError:
        return False
    return True


def _calibration_size(decoder: Decoder, trials: Trials, y: np.ndarray, wanted: float | None) -> int:
    if wanted is None and decoder.calibrated:
        return 0
    amount = decoder.calibration if wanted is None else wanted
    check_amount(amount)
    size = first_trials(trials, amount)
    if wanted is None and decoder.target_access.labelled and (y[:size] < 0).any():
        size = int(np.argmax(y < 0))
        logger.warning(f"Only the first {size} trials have labels, so only those calibrate.")
    if size >= len(trials):
        raise EegtlError(
            f"Calibration takes {size} trials, and the recording has {len(trials)}: none is left "
            "to decode. Lower --calibration."
        )
    return size
