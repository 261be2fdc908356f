import errno
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from eegtl import Access, EegtlError, Method
from eegtl.evaluation import runner
from eegtl.evaluation.evaluate import Pipeline
from eegtl.evaluation.protocols import Protocol
from eegtl.evaluation.run_folder import RunFolder, read_manifest
from eegtl.evaluation.runner import run_study
from eegtl.evaluation.study import Study
from eegtl.evaluation.tables import read_table
from tests.support import make_pipeline, noise_trials

DATASET = [noise_trials(subject) for subject in ("1", "2", "10")]
fits = []


@dataclass(kw_only=True)
class Constant(Method):
    target_access = Access.NONE
    p: float = 0.3
    fails_without: str | None = None

    def fit(self, sources, workspace):
        fits.append(self.p)
        if self.fails_without and self.fails_without not in {s.subject for s in sources}:
            raise RuntimeError("planted")

    def predict_proba(self, trials):
        return np.tile([self.p, 1 - self.p], (len(trials), 1))


def study(name="constant", p=0.3, fails_without=None, seed=0, dataset=DATASET, **settings):
    pipeline = Pipeline(name, Constant(p=p, fails_without=fails_without, seed=seed), {"p": p})
    fits.clear()
    return Study(dataset=dataset, protocol=Protocol(), pipelines=[pipeline], seed=seed, **settings)


def test_the_tables_have_the_promised_columns(tmp_path):
    run_study(study(), tmp_path)
    results, predictions = (read_table(tmp_path / f) for f in ("results.csv", "predictions.csv"))
    keys = "dataset subject session pipeline model seed target_access n_calibration".split()  # noqa: SIM905
    assert list(results) == [*keys, "n_test", "accuracy", "balanced_accuracy", "roc_auc", "score"]
    assert list(predictions) == [*keys, "trial", "label", "prediction", "p_a", "p_b"]
    assert results["subject"].tolist() == ["1", "2", "10"]
    assert predictions["trial"].tolist() == [*range(24, 30)] * 3


def test_finished_work_is_skipped_and_a_damaged_part_redone(tmp_path):
    run_study(study(), tmp_path)
    first = (tmp_path / "results.csv").read_bytes()
    run_study(study(), tmp_path)
    assert fits == []
    next((tmp_path / "parts").iterdir()).write_text("{")
    run_study(study(), tmp_path)
    assert len(fits) == 1
    assert (tmp_path / "results.csv").read_bytes() == first


def test_changed_settings_replace_rows_with_notice_and_lose_nothing(tmp_path, caplog):
    run_study(study(), tmp_path)
    run_study(study("other"), tmp_path)
    run_study(study(p=0.9, targets=["1"]), tmp_path)
    assert "p was 0.3, is 0.9" in caplog.text
    rows = read_table(tmp_path / "predictions.csv").groupby("pipeline")
    assert rows["subject"].nunique().to_dict() == {"constant": 1, "other": 3}
    assert rows["p_a"].min().to_dict() == {"constant": 0.9, "other": 0.3}
    assert len(read_table(tmp_path / "superseded" / "1" / "results.csv")) == 6


def test_changed_data_outdates_every_pipeline(tmp_path):
    run_study(study("other"), tmp_path)
    run_study(study(dataset=[replace(DATASET[0], X=2 * DATASET[0].X), *DATASET[1:]]), tmp_path)
    assert set(read_table(tmp_path / "results.csv")["pipeline"]) == {"constant"}


def test_a_failed_fold_is_reported_and_the_others_go_on(tmp_path, caplog):
    failures = run_study(study(fails_without="1"), tmp_path)
    assert failures == ["constant, subject 1: RuntimeError: planted"]
    assert "planted" in caplog.text
    assert read_table(tmp_path / "results.csv")["subject"].tolist() == ["2", "10"]


def test_overlapping_jobs_lose_and_duplicate_no_row(tmp_path):
    studies = [study(seed=seed) for seed in (0, 1, 2, 0, 1, 2)]
    with ThreadPoolExecutor(6) as pool:
        assert not any(pool.map(lambda each: run_study(each, tmp_path), studies))
    results = read_table(tmp_path / "results.csv")
    assert len(results) == len(results.drop_duplicates(["subject", "seed"])) == 9


@pytest.mark.parametrize("writes_left", range(6))
def test_a_full_disk_leaves_earlier_results_readable(tmp_path, monkeypatch, writes_left):
    run_study(study(), tmp_path)
    write, budget = Path.write_bytes, iter(range(writes_left))

    def write_until_full(path, data):
        if next(budget, None) is not None:
            return write(path, data)
        write(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_until_full)
        with pytest.raises(OSError, match="No space"):
            run_study(study(seed=1), tmp_path)
    read_manifest(tmp_path)
    assert len(read_table(tmp_path / "results.csv").query("seed == 0")) == 3
    assert len(read_table(tmp_path / "predictions.csv").query("seed == 0")) == 18
    assert not list(tmp_path.rglob("*.tmp"))
    run_study(study(seed=1), tmp_path)
    assert len(read_table(tmp_path / "results.csv")) == 6


def test_foreign_results_and_newer_formats_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(EegtlError, match="Choose another out"):
        run_study(study(), tmp_path)
    (tmp_path / "run.json").write_text('{"format_version": 2}')
    with pytest.raises(EegtlError, match="format version 2"):
        run_study(study(), tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_table_that_is_open_in_a_spreadsheet_does_not_end_the_run(tmp_path, monkeypatch):
    results, stand_in = tmp_path / "results.csv", tmp_path / "results.while-open.csv"

    def as_on_windows(original):
        def refusing(*paths, **options):
            if set(paths) & held_open:
                raise PermissionError(errno.EACCES, "Access is denied")
            return original(*paths, **options)

        return refusing

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, as_on_windows(getattr(Path, name)))
    for seed, files in enumerate([[], [results], [results, stand_in], [stand_in], []]):
        held_open = set(files)
        assert run_study(study(seed=seed), tmp_path) == []
        assert len(read_table(results)) == 3 * (seed + 1)
    assert list(tmp_path.glob("results*")) == [results]


@dataclass(kw_only=True)
class Trained(Constant):
    model_name = "network"


@pytest.mark.parametrize(
    ("n_gpus", "expected"),
    [
        (0, [(3, {"classical", "trained"})]),
        (1, [(3, {"classical"}), (1, {"trained"})]),
        (2, [(3, {"classical"}), (2, {"trained"})]),
    ],
)
def test_only_what_trains_on_a_gpu_waits_for_one(tmp_path, monkeypatch, n_gpus, expected):
    rounds = []

    def one_by_one(tasks, n_jobs, listener):
        rounds.append((n_jobs, {w.pipeline.name for task in tasks for w in task.args[0].values()}))
        for task in tasks:
            task(listener)

    monkeypatch.setattr("eegtl.training.devices.count_gpus", lambda wanted: n_gpus)
    monkeypatch.setattr(runner, "usable_cores", lambda: 8)
    monkeypatch.setattr(runner, "free_memory", lambda: 2**40)
    monkeypatch.setattr(runner, "run_tasks", one_by_one)
    pipelines = [Pipeline("trained", Trained()), Pipeline("classical", Constant())]
    run_study(replace(study(), pipelines=pipelines), tmp_path, jobs=None)
    assert rounds == expected
    assert len(read_table(tmp_path / "results.csv")) == 6


@pytest.mark.parametrize(
    ("names", "n_jobs", "n_shared"),
    [
        (["none", "ea_offline", "ea_online"], 2, 3),
        (["ea_online", "ra_online"], 2, 0),
        (["ea_online", "ra_online"], 4, 6),
        (["ea_tangent", "ea_vote1"], 4, 0),
    ],
)
def test_workers_share_aligned_sources_where_that_saves_memory(tmp_path, names, n_jobs, n_shared):
    pipelines = [make_pipeline(name) for name in names]
    pending = replace(study(), pipelines=pipelines).pending(RunFolder(tmp_path))
    batches = [dict(enumerate(batch)) for batch in pending]
    assert len(runner._worth_sharing(batches, n_jobs, in_memory=True)) == n_shared
