"""Damaged files of a run, and jobs that get in each other's way."""

import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from lightning import Callback
from sklearn.base import BaseEstimator, ClassifierMixin

import eegtl
from eegtl import Access, EegtlError, Method
from eegtl.api import job
from eegtl.cli.main import main
from eegtl.evaluation.access import guarded_probabilities
from eegtl.training.workspace import Workspace
from tests.support import noise_trials
from tests.training.test_fit import train

TRIALS = [noise_trials(subject) for subject in "123"]


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("eegtl.report.page.write_report", lambda *_: None)


def run(out, calibration=8):
    overrides = {"calibration": calibration, "jobs": 1}
    return eegtl.run(TRIALS, pipelines=["tangent"], out=out, overrides=overrides)


@pytest.fixture
def finished(tmp_path):
    run(tmp_path)
    return {path: path.read_bytes() for path in tmp_path.glob("*.csv")}


def test_a_damaged_table_is_rebuilt_and_an_edited_one_is_kept(finished, tmp_path):
    for path, whole in finished.items():
        one_row = b"".join(whole.splitlines(keepends=True)[:2])
        for damaged in (b"", one_row, whole[:-4], whole[:50] + bytes(99)):
            path.write_bytes(damaged)
            assert main(["report", str(tmp_path)]) == 0
            assert path.read_bytes() == whole
    results = tmp_path / "results.csv"
    results.unlink()
    assert len(eegtl.Results(tmp_path).scores()) == 3
    header, _, *others = finished[results].splitlines(keepends=True)
    results.write_bytes(b"".join([header, *others]))
    assert len(eegtl.Results(tmp_path).scores()) == 2


def test_the_same_command_mends_a_part_and_the_manifest(finished, tmp_path):
    next(tmp_path.glob("parts/*.json")).write_text("{}")
    (tmp_path / "run.json").write_text('{"format_')
    run(tmp_path)
    assert {path: path.read_bytes() for path in finished} == finished


def test_a_job_does_not_show_the_scores_of_one_that_replaced_it(tmp_path, monkeypatch, capsys):
    run_study = job.run_study

    def overtaken(*arguments):
        failures = run_study(*arguments)
        monkeypatch.setattr(job, "run_study", run_study)
        run(tmp_path, calibration=10)
        capsys.readouterr()
        return failures

    monkeypatch.setattr(job, "run_study", overtaken)
    with pytest.raises(EegtlError, match=r"Another job.*calibration was 8, is 10"):
        run(tmp_path)
    assert not capsys.readouterr().out
    assert set(run(tmp_path)["n_calibration"]) == {8}
    assert "Folds to run: 0" in capsys.readouterr().err


class Killed(Callback):
    def on_train_epoch_end(self, trainer, module):
        if trainer.current_epoch == 1:
            raise InterruptedError


def train_into(folder, **settings):
    return train(TRIALS[:1], folder, fast=False, checkpoint_seconds=0, **settings).state_dict()


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interrupted")
    with pytest.raises(InterruptedError):
        train_into(folder, callbacks=[Killed()])
    return folder, train_into(None)


@pytest.mark.parametrize("damage", ["empty", "bit", "foreign", "weights", "moments", "last entry"])
def test_a_checkpoint_that_does_not_fit_is_set_aside(damage, interrupted, tmp_path, caplog):
    original, calm = interrupted
    (path,) = shutil.copytree(original, tmp_path / "models").glob("*/checkpoint.pt")
    progress = torch.load(path)
    if damage == "weights":
        progress["weights"].popitem()
    elif damage == "moments":
        progress["optimizer"]["state"][0]["exp_avg"] = torch.zeros(1, 2)
    elif damage == "last entry":
        del progress["random"]
    torch.save([1] if damage == "foreign" else progress, path)
    if damage == "bit":
        stored = next(iter(progress["weights"].values())).numpy().tobytes()
        path.write_bytes(path.read_bytes().replace(stored, stored[::-1]))
    elif damage == "empty":
        path.write_bytes(b"")
    path.with_name("circumstances.json").write_text("{")
    torch.testing.assert_close(train_into(tmp_path / "models"), calm, rtol=0, atol=0)
    assert "set aside" in caplog.text


def test_a_damaged_network_is_trained_again(interrupted, tmp_path):
    from safetensors.torch import save

    train_into(tmp_path)
    (folder,) = tmp_path.iterdir()
    for name, content in (("model.json", b""), ("weights.safetensors", save({"x": torch.ones(1)}))):
        (folder / name).write_bytes(content)
        train_into(tmp_path)
        weights = eegtl.load_network(folder).state_dict()
        torch.testing.assert_close(weights, interrupted[1], rtol=0, atol=0)


class Drawing(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.p_ = (torch.rand(()).item() + np.random.rand()) / 2  # noqa: NPY002
        return self

    def predict(self, X):
        return np.full(len(X), self.p_ > 0.5)


def test_an_estimators_global_generators_follow_the_seed():
    def drawn(seed):
        method = eegtl.Estimator(estimator=Drawing(), seed=seed)
        method.fit(TRIALS, Workspace())
        return method.fitted_.p_

    before = torch.get_rng_state()
    first = drawn(0)
    assert torch.equal(torch.get_rng_state(), before)
    Drawing().fit(None, None)
    assert first == drawn(0) != drawn(1)


def test_the_evaluator_finds_an_answer_that_depends_on_earlier_trials():
    @dataclass(kw_only=True)
    class Cumulative(Method):
        target_access = Access.NONE

        def fit(self, sources, workspace):
            pass

        def predict_proba(self, trials):
            p = 1 / np.arange(1, len(trials) + 1)
            return np.c_[p, 1 - p]

    with pytest.raises(EegtlError, match="depends on the trials beside it"):
        guarded_probabilities(Cumulative(), TRIALS[0])
