import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from eegtl import EegtlError, align
from eegtl.methods.deep.shared import probabilities
from eegtl.methods.deep.vote import choose_voters, count_votes
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, noise_trials, simulated


def fitted(name, models, *overrides):
    *sources, target = simulated()
    method = make_pipeline(name, "mi", *overrides).method
    workspace = Workspace(models)
    method.fit(sources, workspace)
    return method, target, workspace


def changed_weights(before, after):
    old, new = before.module.state_dict(), after.module.state_dict()
    return {name for name in old if not torch.equal(old[name], new[name])}


@pytest.mark.parametrize("model", ["eegnet", "shallow", "deep"])
def test_the_probe_changes_the_last_layer_only(model, models):
    method, target, _ = fitted("ea_finetune", models, f"model={model}")
    method.calibrate(target[:24])
    changed = changed_weights(method.networks_[0], method.active_networks()[0])
    assert changed
    assert all(name.startswith("final_layer.") for name in changed)


def test_the_probe_trains_on_every_calibration_trial_and_validates_on_sources(models, monkeypatch):
    method, target, _ = fitted("ea_finetune", models)
    given = []
    monkeypatch.setattr("eegtl.training.fit.fit_network", lambda _, d, *__, **___: given.append(d))
    method.calibrate(target[:24])
    (data,) = given
    np.testing.assert_array_equal(data.y[-24:], target.y[:24])
    assert data.val_index.max() < len(data.y) - 24


def test_votes_on_a_case_worked_by_hand():
    y = np.array([0, 0, 1, 1])
    decisions = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 0, 1]])
    chosen, weights = choose_voters(np.eye(2)[decisions], y, k=3)
    # Accuracies are 1/2, 1, 0, 1/2 and 1/4; of the two equals the earlier comes first.
    assert chosen.tolist() == [1, 0, 3]
    np.testing.assert_allclose(weights, [math.e, math.e**0.5, math.e**0.5])

    answers = np.array([[[0.99, 0.01]], [[0.4, 0.6]], [[0.45, 0.55]]])
    # 2.718 against 1.649 + 1.649: the two weaker voters outvote the best, unless votes are soft.
    np.testing.assert_allclose(count_votes(answers, weights), [[0.45186, 0.54814]], atol=1e-5)
    np.testing.assert_allclose(count_votes(answers, weights, soft=True)[0, 0], 0.68030, atol=1e-5)


def test_rare_classes_count_equally_when_choosing_p300_voters():
    y = np.array([0, 0, 0, 0, 0, 1])
    decisions = np.array([[0, 0, 0, 0, 0, 0], [1, 1, 0, 0, 0, 1]])
    assert choose_voters(np.eye(2)[decisions], y, 1)[0] == [0]
    assert choose_voters(np.eye(2)[decisions], y, 1, balanced=True)[0] == [1]


def test_adding_a_subject_trains_one_more_individual_model(tmp_path):
    method = make_pipeline("ea_vote1").method
    method.fit(simulated()[:2], Workspace(tmp_path))
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/weights.safetensors")}
    method.fit(simulated()[:3], Workspace(tmp_path))
    after = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/weights.safetensors")}
    assert (len(before), len(after)) == (2, 3)
    assert before.items() <= after.items()


def test_more_voters_than_sources_is_refused():
    with pytest.raises(EegtlError, match="5 voters need 5 source subjects, not 2"):
        make_pipeline("vote5").method.check(simulated()[:2], simulated()[2][:24])


def test_pipelines_with_the_same_fit_share_one_training(models):
    names = ["ea_offline", "ea_online", "ea_finetune", "ea_running", "ea_adabn", "t_time", "ea_mcc"]
    assert len({tuple(fitted(name, models)[2].used) for name in names}) == 1
    assert fitted("none", models)[2].used != fitted("ea_online", models)[2].used


def test_the_offline_target_is_aligned_as_a_whole_session(models):
    method, target, _ = fitted("ea_offline", models)
    method.calibrate(target[:10])
    expected = probabilities(method.networks_[0], align(target.X)[10:])
    np.testing.assert_allclose(method.predict_proba(target[10:]), expected)


def test_seed_ensembles_average_different_networks(models):
    method, target, workspace = fitted("none", models, "n_seeds=2")
    assert len(set(workspace.used)) == 2
    first, second = (probabilities(network, target.X) for network in method.networks_)
    np.testing.assert_allclose(method.predict_proba(target), (first + second) / 2)


def loud_channels(subject, shift=0):
    """Each class makes another channel loud, so that one source is enough to learn it."""
    noise = noise_trials(subject, n_trials=60, n_classes=3)
    loudness = 1 + 3 * np.eye(3, dtype=np.float32)[:, :, None]
    return replace(noise, X=noise.X * loudness[(noise.y + shift) % 3])


def search_individuals(rates, sources):
    settings = [f"search.individual_rates={rates}", "trainer.max_epochs=12", "model=shallow"]
    method = make_pipeline("ea_vote1_tuned", "mi", *settings).method
    method.fit(sources, Workspace())
    method.calibrate(loud_channels("3")[:24])
    return method.diagnostics()


def test_the_search_of_individual_networks_prefers_a_rate_that_learns():
    found = search_individuals([0, 0.005], [loud_channels("1"), loud_channels("2")])
    assert found["learning_rate"] == 0.005
    assert found["source_score"] > 0.9


def test_the_search_scores_no_network_on_the_source_that_trained_it():
    found = search_individuals([0.005], [loud_channels("1"), loud_channels("2", shift=1)])
    assert found["source_score"] < 0.1


def test_the_grid_search_prefers_a_rate_that_learns():
    settings = ["search.learning_rates=[0,0.005]", "trainer.max_epochs=8", "model=shallow"]
    method = make_pipeline("ea_tuned", "mi", *settings).method
    method.fit(simulated(n_trials=96)[:4], Workspace())
    assert method.diagnostics()["learning_rate"] == 0.005


def test_adaptive_batch_norm_equals_stock_batch_statistics(models):
    method, target, _ = fitted("ea_adabn", models)
    method.calibrate(target[:24])
    answer = method.predict_proba(target[24:30])[-1]
    stock = method.networks_[0].module
    for layer in stock.modules():
        layer.training = isinstance(layer, torch.nn.BatchNorm2d)
    expected = stock(torch.from_numpy(align(target.X[:30], block=None)))[-1].softmax(0)
    np.testing.assert_allclose(answer, expected.detach(), atol=1e-4)


def test_t_time_predicts_before_it_learns_and_leaves_the_source_network(models):
    method, target, _ = fitted("t_time", models)
    running, _, _ = fitted("ea_running", models)
    for each in (method, running):
        each.calibrate(target[:0])
    ours, unadapted = method.predict_proba(target[:12]), running.predict_proba(target[:12])
    np.testing.assert_allclose(ours[:8], unadapted[:8], atol=1e-5)
    assert np.abs(ours[8:] - unadapted[8:]).max() > 1e-4
    assert not changed_weights(running.networks_[0], method.networks_[0])
