"""What one process does with a batch of work."""

import copy
import functools
import io
import logging
import time
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from eegtl.atomic import write_whole
from eegtl.data.alerts import collected_warnings
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, describe
from eegtl.evaluation.access import visible_calibration
from eegtl.evaluation.evaluate import evaluate_case
from eegtl.evaluation.forecast import Ended, Started
from eegtl.evaluation.protocols import Selection
from eegtl.evaluation.run_folder import RunFolder
from eegtl.evaluation.study import Work
from eegtl.progress import listening
from eegtl.training.workspace import Workspace

logger = logging.getLogger(__name__)


def check_batches(batches: list[list[Work]]) -> None:
    """Let each method object to its data, before anything is trained."""
    for batch in batches:
        load = functools.cache(Selection.trials)
        for work in batch:
            method = work.pipeline.method
            sources = [load(source) for source in work.fold.sources]
            for case in (case for cases in work.parts.values() for case in cases):
                try:
                    method.check(sources, visible_calibration(method, load(case.calibration)))
                except EegtlError as error:
                    where = f"Pipeline {work.pipeline.name}, {case.target.name}"
                    raise EegtlError(f"{where}: {error}") from error


def run_batch(
    batch: dict[int, Work], folder: RunFolder, predictions: bool, tell: Callable[..., None]
) -> None:
    """Do the work, with `tell(number, event)` for each piece. If one fails, the others go on."""
    load = functools.cache(Selection.trials)
    for number, work in batch.items():
        started, failure = time.monotonic(), None
        tell(number, Started())
        try:
            with listening(functools.partial(tell, number)):
                _run(work, folder, predictions, load)
        except Exception as error:
            failure = f"{work.pipeline.name}, {work.fold.name}: {describe(error)}"
            logger.error(f"Failed: {failure}")
            logger.debug(traceback.format_exc())
        tell(number, Ended(time.monotonic() - started, failure))


def _run(
    work: Work, folder: RunFolder, predictions: bool, load: Callable[[Selection], Trials]
) -> None:
    workspace = Workspace(folder.models)
    fitted = copy.deepcopy(work.pipeline.method)
    with collected_warnings() as of_sources:
        fitted.fit([load(source) for source in work.fold.sources], workspace)
    n_fitted = len(workspace.used)
    for key, cases in work.parts.items():
        # A method may train on a target too. Those networks belong to that target's part alone.
        del workspace.used[n_fitted:]
        outcomes, features = [], None
        for case in cases:
            n_before = len(workspace.used)
            with collected_warnings() as of_target:
                outcome, method = evaluate_case(
                    work.pipeline, fitted, case, load=load, keep_predictions=predictions
                )
            if of_sources or of_target:
                outcome.diagnostics = {
                    **outcome.diagnostics,
                    "warning": "\n".join(of_sources + of_target),
                }
            outcome.keys["dataset"] = work.dataset
            outcomes.append({**vars(outcome), "trained": workspace.used[n_before:]})
            if case is work.showcase and (sample := method.feature_sample()):
                features = f"{key}.npz"
                names = {name: outcome.keys[name] for name in ("dataset", "pipeline", "subject")}
                write_whole(folder.path / "parts" / features, _npz({**sample, **names}))
        part = {"under": work.under, "rank": work.rank, "models": workspace.used}
        folder.write_part(key, {**part, "outcomes": outcomes, "features": features})


def _npz(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()
