"""Objectives that read the target: the training waits for its session."""

import json

import numpy as np
import pandas as pd
import pytest

import eegtl
from eegtl import Decoder, EegtlError
from eegtl.cli.main import main
from eegtl.evaluation.forecast import planned_steps
from eegtl.evaluation.protocols import Selection
from eegtl.training import networks
from eegtl.training.workspace import Workspace
from tests.methods.test_leakage import assert_no_leak
from tests.support import TINY, make_pipeline, noise_trials, simulated

JOINT = "trainer.objective={_target_: eegtl.CORAL, towards: target}"
SOURCES, TARGET = [noise_trials("a"), noise_trials("b")], noise_trials("new")


def joint(name, *overrides):
    return make_pipeline(name, "mi", JOINT, *overrides)


@pytest.mark.parametrize(
    ("name", "access"),
    [
        ("none", "all_unlabelled"),
        ("ea_online", "all_unlabelled"),
        ("t_time", "all_unlabelled"),
        ("ra_finetune", "all_labelled"),
    ],
)
def test_the_pipeline_is_offline_and_no_label_leaks(name, access, models):
    pipeline = joint(name)
    assert pipeline.method.target_access == access
    assert_no_leak(pipeline, "mi", models)


def running(X):
    """The calibration by its own mean, and each later trial by the mean of all so far."""
    later = [eegtl.align(X[: i + 1], block=None)[-1] for i in range(10, len(X))]
    return np.concatenate([eegtl.align(X[:10]), later])


@pytest.mark.parametrize(
    ("name", "align"),
    [
        ("none", lambda X: X),
        ("ra_online", lambda X: eegtl.Aligner("ra").fit(X[:10]).transform(X)),
        ("ea_running", running),
        ("ea_offline", eegtl.align),
    ],
)
def test_the_training_gets_the_session_as_its_reference_aligns_it(name, align, models, monkeypatch):
    given, train = [], networks.trained_network

    def spy(*args, unlabelled, **options):
        given.append(unlabelled)
        return train(*args, unlabelled=unlabelled, **options)

    monkeypatch.setattr(networks, "trained_network", spy)
    method = joint(name).method
    method.fit(SOURCES, Workspace(models))
    method.calibrate(TARGET[:10].unlabelled())
    assert not given
    first, second = (method.predict_proba(TARGET[10:].unlabelled()) for _ in range(2))
    np.testing.assert_allclose(given[0], align(TARGET.X), atol=1e-5)
    np.testing.assert_array_equal(second, first)


def test_each_target_has_a_stored_training_with_a_curve(tmp_path):
    sessions = [*SOURCES, TARGET, noise_trials("new", "2")]
    settings = [JOINT, "jobs=1", "trainer.max_epochs=2", "targets=[new]", "calibration=10"]
    eegtl.run(sessions, pipelines=["ea_online"], out=tmp_path, overrides=settings)
    trained = {path: path.stat().st_mtime_ns for path in tmp_path.glob("models/*/*.safetensors")}
    keys = {path.parent.name for path in trained}
    (part,) = tmp_path.glob("parts/*.json")
    curves = pd.read_csv(tmp_path / "curves.csv", dtype=str)
    assert len(keys) == 2
    assert set(json.loads(part.read_bytes())["models"]) == set(curves["training"]) == keys

    eegtl.run(sessions, pipelines=["ea_finetune"], out=tmp_path, overrides=settings)
    assert {p: p.stat().st_mtime_ns for p in tmp_path.glob("models/*/*.safetensors")} == trained


def test_the_forecast_counts_a_training_per_target():
    sources = [Selection(source) for source in SOURCES]
    plain = planned_steps(make_pipeline("ea_online").method, sources, n_targets=3)
    waiting = planned_steps(joint("ea_online").method, sources, n_targets=3)
    assert sum(waiting.values()) == 3 * sum(plain.values()) > 0


@pytest.mark.parametrize("name", ["vote1", "none_tuned", "galia_network", "ea_mcc"])
def test_a_method_that_cannot_wait_refuses(name):
    with pytest.raises(EegtlError, match="cannot train with an objective that reads the target"):
        joint(name)


def test_an_average_names_the_member_that_became_offline():
    with pytest.raises(EegtlError, match=r"one target access, but .*\w+ has all_unlabelled"):
        joint("recommended")


def test_no_decoder_holds_it(tmp_path, capsys):
    command = ["train", *TINY, "experiment=fit", "pipeline=ea_online", JOINT, f"out={tmp_path}"]
    assert main(command) != 0
    assert "A decoder cannot hold an objective" in capsys.readouterr().err
    decoder = Decoder.fit("joint", joint("ea_online").method, SOURCES)
    with pytest.raises(EegtlError, match="A decoder cannot hold an objective"):
        decoder.save(tmp_path / "decoder")
    assert not [*tmp_path.glob("models/*"), *tmp_path.glob("decoder/*")]


def test_an_interrupted_mcc_training_resumes_to_the_same_answers(tmp_path, monkeypatch):
    *sources, target = simulated()[:3]
    settings = [
        "pipeline.ea_mcc.steps=null",
        "trainer.max_epochs=4",
        "trainer.checkpoint_seconds=0",
    ]

    def answers(folder):
        method = make_pipeline("ea_mcc", "mi", *settings).method
        method.fit(sources, Workspace(folder))
        method.calibrate(target[:0].unlabelled())
        return method.predict_proba(target.unlabelled())

    def failing(self, step):
        return forward(self, step) if step.progress < 0.6 else 1 / 0

    forward = eegtl.MCC.forward
    with monkeypatch.context() as patch:
        patch.setattr(eegtl.MCC, "forward", failing)
        with pytest.raises(ZeroDivisionError):
            answers(tmp_path)
    (checkpoint,) = tmp_path.glob("*/checkpoint.pt")
    np.testing.assert_array_equal(answers(tmp_path), answers(None))
    assert (checkpoint.parent / "metrics.csv").read_text().startswith("epoch,mcc,")
