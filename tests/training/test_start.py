"""Runs that start from trained weights: their keys, what learns, and whom the weights have seen."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import eegtl
from eegtl import EegtlError, SharedNetwork
from eegtl.api import job
from eegtl.api.build import single_pipeline
from eegtl.api.pretrained import check_weights
from eegtl.data.alerts import collected_warnings
from eegtl.networks.network import Network
from eegtl.networks.tensors import weights_of
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, noise_trials

SHORT = TrainingSettings(max_epochs=2)
RELEASED = Path(__file__).parents[1] / "fixtures" / "format2"


def person(name, dataset="noise", **info):
    trials = noise_trials(name)
    return replace(trials, info=replace(trials.info, dataset=dataset, **info))


def trained(folder, sources, alignment="ea", training=SHORT, **recipe):
    """Return the fitted method, and its network's folder."""
    method = SharedNetwork(recipe=Recipe(training=training, **recipe), alignment=alignment)
    method.fit(sources, workspace := Workspace(folder))
    return method, folder / workspace.used[0] if workspace.used else None


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """A network that has seen a and b."""
    return trained(tmp_path_factory.mktemp("earlier"), [person("a"), person("b")])[1]


def warnings_of(weights, tested, alignment="ea", **recipe):
    method = SharedNetwork(recipe=Recipe(weights=weights, **recipe), alignment=alignment)
    with collected_warnings() as found:
        check_weights([method], tested[0], tested)
    return " ".join(found)


@pytest.fixture
def run(tmp_path, monkeypatch):
    def without_report(*settings, people="cde", pipelines=("ea_online",)):
        settings = ["jobs=1", "trainer.max_epochs=1", "calibration=8", "targets=[c]", *settings]
        sessions = [person(name) for name in people]
        return eegtl.run(sessions, pipelines=pipelines, out=tmp_path / "run", overrides=settings)

    monkeypatch.setattr(job, "_report", lambda *arguments: None)
    return without_report


def test_untrained_it_answers_as_its_own_decoder(earlier, tmp_path):
    own, _ = trained(earlier.parent, [person("a"), person("b")])
    again, stored = trained(tmp_path, [person("c")], weights=earlier, train="none")
    assert stored is None
    target = person("new")
    for method in (own, again):
        method.calibrate(target[:8])
    np.testing.assert_array_equal(again.predict_proba(target), own.predict_proba(target))


@pytest.mark.parametrize("train", ["head", "all"])
def test_what_learns(train, earlier, tmp_path, monkeypatch):
    n_trials, features = [], Network.features
    monkeypatch.setattr(
        Network, "features", lambda self, X: n_trials.append(len(X)) or features(self, X)
    )
    method, folder = trained(tmp_path, [person("c")], weights=earlier, train=train)
    start, end = weights_of(eegtl.load_network(earlier)), weights_of(method.networks_[0])
    for name in (name for name in start if "weight" in name or "running" in name):
        moved = not np.array_equal(start[name], end[name])
        assert moved == (train == "all" or "final_layer" in name), name
    assert (
        np.abs(start["module.conv_temporal.weight"] - end["module.conv_temporal.weight"]).max()
        < 0.01
    )
    if train == "head":
        assert sum(n_trials) == len(person("c"))
    described = json.loads((folder / "model.json").read_text())["start"]
    assert described["loaded"] == [name.removeprefix("module.") for name in start]


def test_a_head_for_other_classes_is_new_even_if_they_are_as_many(earlier, tmp_path):
    other = [person("c", classes=("feet", "tongue"))]
    _, folder = trained(tmp_path, other, weights=earlier, train="head")
    assert len(json.loads((folder / "model.json").read_text())["start"]["new_head"]) == 2
    with pytest.raises(EegtlError, match="was trained on a, b, not on feet, tongue"):
        warnings_of(earlier, other, train="none")


def test_another_networks_folder_is_refused(earlier):
    with pytest.raises(EegtlError, match="holds the weights of EEGNet, and the model is Deep4Net"):
        warnings_of(earlier, [person("c")], name="Deep4Net")


def test_keys_follow_the_weights_content(earlier, tmp_path):
    def keys(file, train="all"):
        settings = f"model.weights={file}", f"model.train={train}"
        rows = [make_pipeline(name, "mi", *settings).settings for name in ("none", "recommended")]
        given = SharedNetwork(recipe=Recipe(weights=file, train=train))
        rows.append(single_pipeline(given, paradigm="mi").settings)
        return [*rows, trained(tmp_path, [person("c")], weights=file, train=train)[1]]

    state = eegtl.load_network(earlier).module.state_dict()
    file, elsewhere = tmp_path / "a, b.pt", tmp_path / "copy.pt"
    torch.save(state, file)
    first = keys(file)
    moved = keys(shutil.copy(file, elsewhere))
    assert [moved[i] for i in (0, 1, 3)] == [first[i] for i in (0, 1, 3)]
    state["conv_temporal.weight"] += 1
    torch.save(state, file)
    for others in (keys(file), keys(elsewhere, train="head")):
        assert all(new != old for new, old in zip(others, first, strict=True))


def test_a_run_refuses_weights_that_saw_the_target(earlier, run, tmp_path):
    with pytest.raises(EegtlError, match=r"trained on subject a of noise, so .* leak"):
        run(f"model.weights={earlier}", "targets=[a,c]", people="acd")
    assert not (tmp_path / "run" / "models").exists()
    assert len(run(f"model.weights={earlier}", people="acd")) == 1


def test_the_warning_about_outside_weights_stays_with_their_rows(earlier, run, tmp_path):
    torch.save(eegtl.load_network(earlier).module.state_dict(), tmp_path / "w.pt")
    run(f"model.weights={tmp_path / 'w.pt'}", "model.train=none")
    run(pipelines=["ea_tangent"])
    assert "w.pt is unknown" in (tmp_path / "run" / "run.json").read_text()


def test_another_name_hides_nobody(earlier):
    renamed = replace(person("b", dataset="other"), subject="S7")
    with pytest.raises(EegtlError, match=r"S7 \(as subject b of noise\)"):
        warnings_of(earlier, [person("c"), renamed])
    namesake = replace(person("c", dataset="other"), subject="b")
    assert warnings_of(earlier, [namesake]) == ""


def test_a_network_remembers_whom_its_start_had_seen(earlier, tmp_path):
    borrowed = replace(person("c", dataset="lab"), subject="lab:01")
    _, second = trained(tmp_path, [borrowed], weights=earlier / "weights.safetensors")
    for seen in (person("a"), replace(person("z", dataset="lab"), subject="1")):
        with pytest.raises(EegtlError, match="leak"):
            warnings_of(second, [seen])
    outside = shutil.copy(earlier / "weights.safetensors", tmp_path / "outside.safetensors")
    _, third = trained(tmp_path, [borrowed], weights=outside)
    assert "outside.safetensors is unknown" in warnings_of(third, [person("d")])


def test_and_a_target_that_it_trained_with(tmp_path):
    training = replace(SHORT, objective={"_target_": "eegtl.MCC"})
    method = SharedNetwork(recipe=Recipe(training=training))
    method.fit([person("a")], workspace := Workspace(tmp_path))
    method.calibrate(person("c")[:8].unlabelled())
    method.predict_proba(person("c")[8:].unlabelled())
    with pytest.raises(EegtlError, match="leak"):
        warnings_of(tmp_path / workspace.used[0], [person("c")])


def test_a_released_folder_knows_names_and_while_its_data_is_there_signals(tmp_path):
    run = shutil.copytree(RELEASED / "run", tmp_path / "run")
    described = {
        path.parent: json.loads(path.read_text()) for path in run.glob("models/*/model.json")
    }
    folder = min(
        k for k, v in described.items() if (v["model"], v["alignment"]) == ("eegnet", "ea")
    )
    sessions = eegtl.read_dataset(RELEASED / "mi", subjects=described[folder]["sources"][:1])
    renamed = [replace(each, subject="X") for each in sessions]
    manifest = json.loads((run / "run.json").read_text())

    manifest["config"]["data"]["path"] = str(tmp_path / "gone")
    (run / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(EegtlError, match="leak"):
        warnings_of(folder, sessions)
    assert "by name alone" in warnings_of(folder, renamed)

    manifest["config"]["data"]["path"] = str(RELEASED / "mi")
    (run / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(EegtlError, match=r"X \(as subject"):
        warnings_of(folder, renamed)


def test_a_mismatch_is_mended_or_named(earlier, tmp_path):
    target = person("c")
    info = replace(target.info, ch_names=("C4", "C3", "Cz"))
    shuffled = replace(target, X=target.X[:, [2, 0, 1]], info=info)
    assert warnings_of(earlier, [shuffled], train="none") == ""
    network = trained(tmp_path, [shuffled], weights=earlier, train="none")[0].networks_[0]
    expected = eegtl.load_network(earlier).infer(torch.tensor(target.X))
    torch.testing.assert_close(network.infer(torch.tensor(shuffled.X)), expected)

    assert "with alignment ea, and gets none" in warnings_of(earlier, [target], alignment="none")
    assert "lacks Cz" in warnings_of(earlier, [person("c", ch_names=("C3", "Pz", "C4"))])
    assert "and gets x, y, z" in warnings_of(earlier, [person("c", ch_names=("x", "y", "z"))])
    _, banded = trained(tmp_path, [person("a", band=(8, 30), causal=True)])
    found = warnings_of(banded, [person("c", band=(1, 30))])
    assert "expects 8-30 Hz, and the data has 1-30 Hz" in found
    assert "data.causal=true" in found


def test_a_curve_may_start_at_zero(run):
    pipelines = ["none", "none_finetune_all", "ea_finetune_all"]
    steps = "pipeline.ea_finetune_all.adapter.steps=2"
    rows = run("calibration=[0,8]", steps, pipelines=pipelines)
    points = rows.groupby("pipeline")["n_calibration"].agg(sorted).to_dict()
    assert points == {"none": [0, 8], "none_finetune_all": [0, 8], "ea_finetune_all": [8]}
    assert rows[rows["n_calibration"] == 0]["roc_auc"].nunique() == 1
