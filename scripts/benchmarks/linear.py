"""`ea_tangent` on a dense cap, beside pyRiemann and with ten times the subjects."""

import time
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks._bench import Bench, table

TITLE = "`ea_tangent` on a dense cap"
_N_TRIALS, _N_TIMES, _BLOCK = 96, 256, 24


def run(bench: Bench) -> str:
    n_subjects, n_chans = (3, 8) if bench.tiny else (8, 128)
    with bench.worker() as worker:
        whole = worker.submit(_ours, n_subjects, n_chans, "whole").result()
        few = worker.submit(_without_fits, n_subjects, n_chans, "few").result()
        many = worker.submit(_without_fits, 10 * n_subjects, n_chans, "many").result()
        at_mean = worker.submit(_peer, n_subjects, n_chans, at_identity=False).result()
        at_identity = worker.submit(_peer, n_subjects, n_chans, at_identity=True).result()
    rows = [
        [f"eegtl, {n_subjects} subjects", f"{whole:.1f} s", ""],
        ["pyRiemann's `TangentSpace`", f"{at_mean:.1f} s", f"{at_mean / whole:.1f}x"],
        ["pyRiemann at the identity", f"{at_identity:.1f} s", f"{at_identity / whole:.1f}x"],
        ["eegtl without the classifier's fits", f"{few:.1f} s", ""],
        [f"The same, {10 * n_subjects} subjects", f"{many:.1f} s", f"{many / few:.1f}x"],
    ]
    return (
        f"Every fold of leave-one-subject-out on mixed noise, {_N_TRIALS} trials x {n_chans} x "
        f"{_N_TIMES} a subject, on {bench.on_threads}. pyRiemann maps the sources in each fold, "
        f"as a scikit-learn pipeline does; its time is {n_subjects} times its one fold.\n\n"
        + table(["", "Time", "Ratio"], rows)
    )


def _subject(number: int, n_chans: int) -> tuple[np.ndarray, np.ndarray]:
    """Sources that are mixed in another way in each head. The first is stronger in one class."""
    rng, y = np.random.default_rng(number), np.arange(_N_TRIALS) % 2
    sources = rng.standard_normal((_N_TRIALS, n_chans, _N_TIMES), np.float32)
    sources[y == 1, 0] *= 1.5
    head = np.eye(n_chans) + rng.normal(scale=0.5 / np.sqrt(n_chans), size=(n_chans, n_chans))
    return head.astype(np.float32) @ sources, y


def _ours(n_subjects: int, n_chans: int, session: str) -> float:
    """Another `session` keeps one measurement from reusing the features of the last."""
    import sklearn.linear_model  # noqa: F401

    import eegtl
    from eegtl.methods.tangent.classifier import TangentClassifier
    from eegtl.training.workspace import Workspace

    people = [
        eegtl.Trials.from_arrays(*_subject(n, n_chans), sfreq=128, subject=n, session=session)
        for n in range(n_subjects)
    ]
    started = time.perf_counter()
    for target in people:
        method = TangentClassifier(alignment="ea", block=_BLOCK, tangent_point="identity")
        method.fit([each for each in people if each is not target], Workspace())
        method.calibrate(target[:_BLOCK])
        method.predict_proba(target[_BLOCK:])
    return time.perf_counter() - started


def _without_fits(n_subjects: int, n_chans: int, session: str) -> float:
    def no_fit(regression: Any, X: np.ndarray, y: np.ndarray) -> None:
        regression.classes_ = np.unique(y)
        regression.coef_, regression.intercept_ = np.zeros((1, X.shape[1])), np.zeros(1)

    with patch("sklearn.linear_model.LogisticRegression.fit", no_fit):
        return _ours(n_subjects, n_chans, session)


def _peer(n_subjects: int, n_chans: int, at_identity: bool) -> float:
    from pyriemann.estimation import Covariances
    from pyriemann.preprocessing import Whitening
    from pyriemann.tangentspace import TangentSpace
    from pyriemann.utils.base import logm
    from pyriemann.utils.tangentspace import upper
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    (target, _), *sources = (_subject(number, n_chans) for number in range(n_subjects))
    started = time.perf_counter()
    blocks = [
        Whitening().fit_transform(Covariances().transform(block.astype(float)))
        for X, _ in sources
        for block in np.split(X, _N_TRIALS // _BLOCK)
    ]
    own = Covariances().transform(target.astype(float))
    tested = Whitening().fit(own[:_BLOCK]).transform(own[_BLOCK:])
    aligning = time.perf_counter() - started  # once for all folds

    started = time.perf_counter()
    to_vectors = TangentSpace()
    if at_identity:
        to_vectors = FunctionTransformer(lambda covs: upper(logm(covs)))
    pipeline = make_pipeline(to_vectors, LogisticRegression(max_iter=1000))
    pipeline.fit(np.concatenate(blocks), np.concatenate([y for _, y in sources]))
    pipeline.predict_proba(tested)
    return aligning + n_subjects * (time.perf_counter() - started)
