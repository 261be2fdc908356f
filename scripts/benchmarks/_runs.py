"""Whole runs of train.py and of the peer, on simulated data the size of BNCI2014_001."""

import csv
import json
import os
import statistics
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks._bench import NETWORKS, Bench


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    private_bytes: int
    epoch_seconds: float
    fold_seconds: float = 0.0  # known for the peer only


def n_subjects(bench: Bench) -> int:
    return 3 if bench.tiny else 9


def size(bench: Bench) -> str:
    data = _data(bench, n_subjects(bench))
    return "{n_subjects} simulated subjects x {n_trials} trials x {n_chans} x 1000".format(**data)


def ours(bench: Bench, *overrides: str, subjects: int, all_cores: bool = False) -> Run:
    """Run `experiment=loso_ea`, with the data and the kernels already in their caches."""
    _simulate(bench, subjects)
    _compile(bench)
    out = Path(tempfile.mkdtemp(dir=bench.folder))
    data = data_words(bench, subjects)
    settings = ["experiment=loso_ea", f"trainer.accelerator={bench.device}", f"out='{out}'"]
    finished = bench.python("train.py", *settings, *data, *overrides, all_cores=all_cores)
    epochs = [
        float(row["seconds"])
        for path in out.glob("models/*/metrics.csv")
        for row in csv.DictReader(path.read_text().splitlines())
    ]
    return Run(
        finished.seconds, finished.peak_bytes, finished.private_bytes, statistics.median(epochs)
    )


@cache
def our_training(bench: Bench, model: str, subjects: int, *overrides: str) -> Run:
    """Run one training of one fold for three epochs."""
    one = ("pipelines=[ea_offline]", "targets=[1]", "jobs=1", "trainer.max_epochs=3")
    return ours(bench, f"model={model}", *one, *overrides, subjects=subjects)


def peer(bench: Bench, model: str, epochs: int, *alignments: str, all_cores: bool = False) -> Run:
    """Run one fold in plain braindecode."""
    script, result = Path(__file__).with_name("_peer.py"), bench.folder / "peer.json"
    arguments = (_peer_data(bench), NETWORKS[model], bench.device, epochs, result, *alignments)
    finished = bench.python("-P", script, *arguments, all_cores=all_cores)
    times = json.loads(result.read_text())
    epoch_seconds = statistics.median(times["epochs"])
    return Run(
        finished.seconds, finished.peak_bytes, finished.private_bytes, epoch_seconds, times["fold"]
    )


def data_words(bench: Bench, subjects: int) -> list[str]:
    return [f"data.{key}={value}" for key, value in _data(bench, subjects).items()]


def session_file(bench: Bench) -> Path:
    """Save the third subject's trials as a file that `eegtl predict` reads."""
    path = bench.folder / "session.npz"
    with bench.worker() as worker:
        worker.submit(_save_session, _data(bench, 3) | {"subjects": [3]}, path).result()
    return path


def _data(bench: Bench, subjects: int) -> dict[str, Any]:
    n_trials, n_chans = (48, 4) if bench.tiny else (bench.n_trials, 22)
    shape = {"n_subjects": subjects, "n_trials": n_trials, "n_chans": n_chans}
    return {**shape, "resample": 250, "window": [0, 4]}


@cache
def _simulate(bench: Bench, subjects: int) -> None:
    """Fill the cache, a share of the subjects on each core."""
    data, n_workers = _data(bench, subjects), min(os.cpu_count() or 1, subjects)
    shares = [list(range(first + 1, subjects + 1, n_workers)) for first in range(n_workers)]
    with bench.worker(n_workers) as workers:
        list(workers.map(_load, [data | {"subjects": share} for share in shares]))


@cache
def _compile(bench: Bench) -> None:
    if bench.device == "cpu":
        bench.python("-c", "from eegtl.networks.fast import load_kernels; load_kernels()")


@cache
def _peer_data(bench: Bench) -> Path:
    _simulate(bench, n_subjects(bench))
    path = bench.folder / "peer.npz"
    with bench.worker() as worker:
        worker.submit(_load, _data(bench, n_subjects(bench)), path).result()
    return path


def _simulated(data: dict[str, Any]) -> list[Any]:
    from eegtl.data.load import load_dataset
    from eegtl.data.settings import resolve_settings

    return load_dataset(resolve_settings({"source": "simulated", **data}))


def _save_session(data: dict[str, Any], path: Path) -> None:
    (trials,) = _simulated(data)
    np.savez(path, X=trials.X, sfreq=trials.info.sfreq, ch_names=trials.info.ch_names)


def _load(data: dict[str, Any], copy: Path | None = None) -> None:
    dataset = _simulated(data)
    if copy is not None:
        X, y = [trials.X for trials in dataset], [trials.labels for trials in dataset]
        np.savez(copy, X=np.stack(X), y=np.stack(y).astype(np.int64))
