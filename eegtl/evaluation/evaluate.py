"""One pipeline on one fold: fit, then calibrate and score each target."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.evaluation.access import guarded_probabilities, visible_calibration
from eegtl.evaluation.metrics import scores
from eegtl.evaluation.protocols import Case, Selection
from eegtl.evaluation.speller import WANTED_ACCURACY, is_speller, speller_scores, stopping_scores
from eegtl.methods.base import Access, Method

Row = dict[str, Any]


@dataclass(frozen=True)
class Pipeline:
    """A named method, with the settings that it was made from."""

    name: str
    method: Method
    settings: dict[str, Any] = field(default_factory=dict)
    speller_accuracy: float = WANTED_ACCURACY


@dataclass
class Outcome:
    """What one case adds to the run's tables. `keys` identify its rows in all of them."""

    keys: Row
    result: Row
    predictions: dict[str, list[Any]]
    speller: list[Row]
    diagnostics: dict[str, float | str]


def evaluate_case(
    pipeline: Pipeline,
    fitted: Method,
    case: Case,
    *,
    load: Callable[[Selection], Trials] = Selection.trials,
    keep_predictions: bool = True,
) -> tuple[Outcome, Method]:
    """Score a copy of the fitted method, so that nothing carries over from target to target."""
    method = copy.deepcopy(fitted)
    calibration = load(case.calibration)
    test = Selection(case.target, case.test).trials()
    method.calibrate(visible_calibration(method, calibration))
    access = Access(method.target_access)
    # A speller that stops shows fewer flashes, and an adaptive method must not learn from the rest.
    stopped = copy.deepcopy(method) if access.streams and is_speller(test) else None
    if access.offline:
        probabilities = guarded_probabilities(method, case.rest.trials())
    else:
        probabilities = guarded_probabilities(method, test)
    loud = method.loud_trials()[-len(probabilities) :]
    if access.offline and case.rest.index is not None:
        tested = np.isin(case.rest.index, case.test)
        probabilities, loud = probabilities[tested], loud[tested[: len(loud)]]
    keys = {
        "dataset": test.info.dataset,
        "subject": test.subject,
        "session": test.session,
        "pipeline": pipeline.name,
        "model": method.model_name,
        "seed": method.seed,
        "target_access": str(method.target_access),
        "n_calibration": len(calibration),
        **case.keys,
    }
    # A random draw tears characters apart, so only untouched ones are spelled.
    spelled = "split" not in case.keys and case.test[-1] - case.test[0] == len(test) - 1
    outcome = Outcome(
        keys=keys,
        result={"n_test": len(test), **scores(test.labels, probabilities, test.info.paradigm)},
        predictions=_predictions(case, test, probabilities, loud) if keep_predictions else {},
        speller=speller_scores(test, probabilities[:, 1]) if spelled else [],
        diagnostics=method.diagnostics(),
    )

    def shown(trial: int) -> float:
        if stopped is None:
            return probabilities[trial, 1]
        return guarded_probabilities(stopped, test[trial : trial + 1])[0, 1]

    if spelled:
        outcome.result |= stopping_scores(test, shown, pipeline.speller_accuracy)
    return outcome, method


def _predictions(
    case: Case, test: Trials, probabilities: FloatArray, loud: np.ndarray
) -> dict[str, list[Any]]:
    classes = np.array(test.info.classes, dtype=object)
    return {
        "trial": case.test.tolist(),
        "label": classes[test.labels].tolist(),
        "prediction": classes[probabilities.argmax(axis=1)].tolist(),
        **{f"p_{name}": probabilities[:, i].round(8).tolist() for i, name in enumerate(classes)},
        **({"loud": loud.tolist()} if len(loud) else {}),
    }
