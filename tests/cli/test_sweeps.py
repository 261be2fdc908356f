"""From a sweep's rows back to their networks, and what a sweeper gets to see."""

import json
import shutil
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
from hydra.experimental.callback import Callback

import eegtl
from eegtl import EegtlError
from eegtl.api.overrides import prepare_overrides
from eegtl.cli.main import main
from tests.support import noise_trials, simulated

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMALL = ["data.n_subjects=2", "data.n_trials=32", "data.n_chans=3", "trainer.max_epochs=1"]
RATE = "trainer.learning_rate"


@pytest.fixture(autouse=True)
def reports(monkeypatch):
    """Stands in for the report, which takes longer than these runs."""
    written = []
    monkeypatch.setattr("eegtl.report.page.write_report", lambda runs, out: written.append(out))
    return written


def train(out, *settings):
    return main(["train", "-m", "jobs=1", *settings, f"out={out}"])


def assert_every_row_is_reproduced(results, **options):
    predictions = results.table("predictions")
    keys = ["dataset", "model", "seed", "session", "calibration", "split", *results.swept]
    for _, row in results.table().iterrows():
        where = {key: row[key] for key in keys if key in row}
        fold = results.fold(row["pipeline"].split(" [")[0], row["subject"], where, **options)
        own = predictions.merge(pd.DataFrame([row[["pipeline", "subject", *where]].to_dict()]))
        with torch.no_grad():
            found = fold.network(torch.tensor(fold.trials.X)).softmax(dim=1)
        np.testing.assert_allclose(found, own.filter(regex="^p_"), atol=1e-5)
        assert [fold.trials.info.classes[y] for y in fold.trials.y] == list(own["label"])
        assert set(fold.curves["training"]) == {fold.folders[0].name}
        assert fold.reproduces


def test_every_row_of_a_sweep_leads_to_its_network(tmp_path, reports):
    sweep = [f"{RATE}=0.001,0.01", "seed=0,1", "pipelines=[ea_online,ea_offline]", "targets=[1]"]
    assert train(tmp_path, *SMALL, *sweep) == 0
    assert reports == [tmp_path]
    for name in ("results", "curves"):
        written = pd.read_csv(tmp_path / f"{name}.csv")
        assert set(written[RATE]) == {0.001, 0.01}
        written.drop(columns=RATE).to_csv(tmp_path / f"{name}.csv", index=False)  # as released
    results = eegtl.Results(tmp_path)
    assert len(results.table()) == 8
    assert_every_row_is_reproduced(results)
    for folder, network in results.networks().iterrows():
        trained = json.loads((folder / "model.json").read_text())["training"]
        assert network[RATE] == trained["learning_rate"]
    fold = results.fold("ea_online", where={RATE: "1e-2", "seed": 1})
    assert set(fold.curves[RATE]) == {0.01}
    assert results.fold("ea_offline", 1, fold.where).folders == fold.folders

    with pytest.raises(EegtlError, match=rf"4 rows .* {RATE}: 0.001, 0.01; seed: 0, 1\."):
        results.fold("ea_online", subject=1)
    with pytest.raises(EegtlError, match=r"They have: 0.001, 0.01\."):
        results.fold("ea_online", where={RATE: 0.1})
    with pytest.raises(EegtlError, match=f"Did you mean '{RATE}'"):
        results.fold("ea_online", where={"trainer.learningrate": 0.01})


def test_a_row_gets_the_data_of_its_own_job(tmp_path):
    sweep = ["data.seed=1,2", "pipelines=[ea_running]", "targets=[1]"]
    assert train(tmp_path, *SMALL, *sweep) == 0
    assert_every_row_is_reproduced(eegtl.Results(tmp_path))
    manifest = json.loads((tmp_path / "run.json").read_text())
    for facts in manifest["datasets"].values():
        del facts["settings"]  # as released
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    assert_every_row_is_reproduced(eegtl.Results(tmp_path))


@pytest.mark.parametrize(
    ("pipelines", "protocol"),
    [
        (["ea_coral_offline"], {}),  # a network for each target session
        (["ea_offline", "ea_online"], {"calibration": [8, 16], "splits": 2, "predictions": True}),
        (["none", "ea_running"], {"protocol": "cross_session"}),
        (["ea_recoloured"], {"protocol": "within_subject", "learn_from": "both"}),
    ],
)
def test_rows_are_reproduced_under_other_protocols(tmp_path, pipelines, protocol):
    data = [noise_trials(subject, session, n_trials=32) for subject in "12" for session in "12"]
    settings = {"trainer.max_epochs": 1, "targets": [1], "jobs": 1, **protocol}
    eegtl.run(data, pipelines=pipelines, out=tmp_path, overrides=settings)
    results = eegtl.Results(tmp_path)
    assert_every_row_is_reproduced(results, data=data)
    with pytest.raises(EegtlError, match="as data="):
        results.trials()


def test_released_runs_open_and_say_what_one_network_cannot_reproduce(tmp_path, caplog):
    first = eegtl.Results(FIXTURES / "format1" / "run")
    fold = first.fold("ea_online", subject=2)
    assert fold.reproduces
    assert fold.patterns().shape == (3, 2)
    assert fold.saliency().to_numpy().sum() == pytest.approx(1)
    assert len(fold.features(fold.dataset[0])) == 28
    with pytest.raises(EegtlError, match="no trained network"):
        first.fold("ea_tangent", subject=2).network  # noqa: B018

    shutil.copytree(FIXTURES / "format2" / "run", tmp_path / "run")
    second = eegtl.Results(tmp_path / "run")
    data = second.trials(path=str(FIXTURES / "format2" / "mi"))
    assert second.fold("ea_online", data=data).reproduces
    assert len(second.fold("ea_adabn", data=data).trials) == 72
    assert "ea_adabn alone do not give its predictions" in caplog.text
    rows = second.folds()
    vote = rows[rows["trainings"].map(len) > 1].iloc[0]
    with pytest.raises(EegtlError, match=f"'training': KEY.*{vote['trainings'][1]}"):
        second.fold(vote["pipeline"]).network  # noqa: B018
    assert second.fold(vote["pipeline"], where={"training": vote["trainings"][1]}).network
    shutil.rmtree(tmp_path / "run" / "models")
    with pytest.raises(EegtlError, match="holds no finished training"):
        second.fold("ea_online").network  # noqa: B018


class Returned(Callback):
    values: ClassVar[list] = []

    def on_job_end(self, config, job_return, **_):
        self.values.append(job_return._return_value)


@pytest.fixture
def returned(monkeypatch):
    """Runs a sweep, and gives what its jobs returned to Hydra."""
    monkeypatch.setattr(eegtl, "Returned", Returned, raising=False)

    def run(out, *settings):
        Returned.values.clear()
        listener = "+hydra.callbacks.listener._target_=eegtl.Returned"
        train(out, listener, "pipelines=[ea_tangent]", "calibration=8", *settings)
        return list(Returned.values)

    return run


def write_people(folder, flipped, n_subjects, n_sessions):
    folder.mkdir()
    (folder / "dataset.yaml").write_text("name: lab\npattern: S{subject}_{session}.npz\nband: null")
    for trials in simulated(n_subjects=n_subjects, n_sessions=n_sessions, n_chans=4):
        y = 1 - trials.y if flipped(trials) else trials.y
        path = folder / f"S{trials.subject}_{trials.session}.npz"
        np.savez(path, X=trials.X, y=y, sfreq=trials.info.sfreq)
    return f"data.path={folder}"


@pytest.mark.parametrize(
    ("protocol", "size", "is_tested"),
    [
        ("targets=[1,2]", (4, 1), lambda trials: trials.subject in "12"),
        ("protocol=within_subject", (2, 3), lambda trials: trials.session == "3"),
    ],
    ids=["cross_subject", "within_subject"],
)
def test_the_targets_labels_change_nothing_for_a_sweeper(
    tmp_path, returned, protocol, size, is_tested
):
    values, scores = [], []
    for name, flipped in {"true": lambda trials: False, "flipped": is_tested}.items():
        data, out = write_people(tmp_path / name, flipped, *size), tmp_path / f"run_{name}"
        values.append(returned(out, data, protocol, "block=4,40"))
        scores.append(list(eegtl.Results(out).summary()["mean"]))
    assert values[0] == values[1]
    assert scores[0] != scores[1]
    assert values[0] == pytest.approx(list(eegtl.Results(out / "validation").summary()["mean"]))
    assert values[0][0] != values[0][1]


def test_where_everyone_is_tested_there_is_no_score_to_return(tmp_path, returned, capsys):
    assert returned(tmp_path / "a", *SMALL, "block=4,8") == [None, None]
    assert train(tmp_path / "b", *SMALL, "source_score=true") == 1
    assert "targets=[...]" in capsys.readouterr().err
    assert not (tmp_path / "b" / "models").exists()


def test_a_sweep_in_the_sweepers_own_settings_is_labelled_too(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text(
        "# @package _global_\npipelines: [ea_tangent]\nhydra: {sweeper: {params: {block: '16,8'}}}"
    )
    own = ["--config-dir", str(tmp_path), "experiment=mine"]
    assert train(tmp_path / "run", *SMALL, "targets=[1]", *own) == 0
    assert list(eegtl.Results(tmp_path / "run").table()["block"]) == [8, 16]


def test_a_sweep_is_prepared_so_that_nothing_is_lost():
    assert "label_by=['model']" in prepare_overrides(["model=eegnet,eegnet_scaled"], sweep=True)
    assert "label_by" not in str(prepare_overrides(["model=eegnet,shallow"], sweep=True))
    assert "hydra.sweeper.direction=maximize" in prepare_overrides(["hydra/sweeper=optuna"])


def test_a_pipeline_that_ignores_the_model_keeps_its_own_and_retires_nothing(tmp_path, capsys):
    own = ["pipelines=[ea_online,ea_running]", "pipeline.ea_running.recipe.name=EEGNet"]
    assert train(tmp_path, *SMALL, *own, "targets=[1]", "model=eegnet,shallow") == 0
    assert "model=shallow does not apply to ea_running (model eegnet)" in capsys.readouterr().err
    rows = eegtl.Results(tmp_path).table()
    assert sorted(zip(rows["pipeline"], rows["model"], strict=True)) == [
        ("ea_online", "eegnet"),
        ("ea_online", "shallow"),
        ("ea_running", "eegnet"),
    ]
