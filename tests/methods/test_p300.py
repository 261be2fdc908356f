from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pandas import json_normalize
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score

from eegtl.data.load import load_dataset
from eegtl.data.settings import resolve_settings
from eegtl.data.trials import TrialInfo, Trials
from eegtl.errors import EegtlError
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, simulated

CNNS = ["cnn", "cnn_finetune", "cnn_finetune_ea", "cnn_finetune_ea_sss"]
SINGLE = ["kilani.pretraining=best_source", "kilani.cnn.pretrain_epochs=20"]
INFO = TrialInfo(
    dataset="planted",
    paradigm="p300",
    classes=("NonTarget", "Target"),
    ch_names=("Fz", "Cz", "Pz", "Oz"),
    sfreq=20.0,
    grid=("ABC", "DEF", "GHI"),
)
# Orthonormal responses, so that white noise allows a known accuracy: 0.89 at amplitude 2.5.
USUAL, UNUSUAL = np.linalg.qr(np.random.default_rng(0).standard_normal((24, 2)))[0].T * 2.5


def speller(subject, response=USUAL, n_characters=20):
    """Five repetitions of each character, in white noise."""
    random = np.random.default_rng(subject)
    stimulus = random.permuted(np.tile(np.arange(1, 7), (5 * n_characters, 1)), axis=1).ravel()
    character = np.repeat(np.arange(n_characters), 30)
    row, column = random.integers([[1], [4]], [[4], [7]], (2, n_characters))[:, character]
    y = ((stimulus == row) | (stimulus == column)).astype(int)
    X = random.standard_normal((len(y), 24)) + y[:, None] * response
    X = X.reshape(-1, 4, 6).astype(np.float32)
    return Trials(X=X, y=y, info=INFO, subject=str(subject), stimulus=stimulus, character=character)


@cache
def alike():
    return [speller(subject) for subject in (1, 2, 3)]


def fitted(name, sources, *overrides, models=None):
    method = make_pipeline(name, "p300", "trainer.max_epochs=30", *overrides).method
    method.fit(sources, Workspace(models))
    return method


def answers(method, target, n):
    method.calibrate(target[:n])
    return method.predict_proba(target[n:].unlabelled())[:, 1]


def score(method, target, n, last=300):
    return balanced_accuracy_score(target.y[-last:], answers(method, target, n)[-last:] > 0.5)


@pytest.mark.parametrize(
    "name",
    [
        *CNNS,
        "drbm",
        "cnn_ea",
        "cnn_finetune_ea_sss_online",
        "ea_svm",
        "ea_xdawn_svm",
        "lda",
        "group_prior",
    ],
)
def test_each_pipeline_finds_a_planted_response_in_another_unit(name, models):
    target = speller(9)
    method = fitted(name, alike(), models=models)
    assert score(method, replace(target, X=100 * target.X), 300) > 0.8


def test_the_source_with_the_targets_response_is_chosen_and_its_convolution_stays(tmp_path):
    sources = [speller(1), speller(2, UNUSUAL), speller(3)]
    method = fitted("cnn_finetune", sources, *SINGLE, models=tmp_path)
    method.calibrate(speller(9, UNUSUAL)[:120])
    assert method.diagnostics() == {"chosen_source": "2"}
    before, after = method.sources_[1].cnn.weights, method.extractor_.weights
    np.testing.assert_array_equal(after["convolution.weight"], before["convolution.weight"])
    assert not np.array_equal(after["dense.weight"], before["dense.weight"])

    fitted("cnn_finetune_ea", sources[1:], *SINGLE, models=tmp_path)
    assert len(list(tmp_path.iterdir())) == 3


def test_pooled_pretraining_selects_per_class_among_all_sources(models):
    overrides = ["kilani.pretraining=pooled", "kilani.selection=per_class", "kilani.k=900"]
    method = fitted("cnn_finetune_ea_sss", alike(), *overrides, models=models)
    assert score(method, speller(9), 60) > 0.8
    expected = {"n_kept": 900, "target_share_before": 1 / 3, "target_share_kept": 1 / 3}
    assert method.diagnostics() == pytest.approx(expected)
    sizes = {key: len(rows) for key, rows in method.feature_sample().items()}
    assert sizes["source_before"] == sizes["source_after"] == 300
    assert sizes["target_before"] == sizes["target_after"] == 60


@pytest.mark.parametrize("name", [*CNNS, "lda"])
def test_calibration_trials_of_one_class_are_refused(name, models):
    target = speller(9)
    one_class = target[np.flatnonzero(target.y == 0)[:20]]
    method = fitted(name, alike(), models=models)
    with pytest.raises(EegtlError, match="hold 20 NonTarget and 0 Target"):
        method.check(alike(), one_class)
    with pytest.raises(EegtlError, match="hold 20 NonTarget and 0 Target"):
        method.calibrate(one_class)


def test_with_one_character_the_source_beats_the_control_and_the_right_sessions_are_kept(models):
    sources = [speller(1, UNUSUAL), speller(2), speller(3, UNUSUAL), speller(4)]
    full, control = (fitted(n, sources, models=models) for n in ("cnn_finetune_ea_sss", "cnn_ea"))
    assert control.sources_ == []
    assert score(full, speller(9), 30) > score(control, speller(9), 30) + 0.03
    assert set(full.kept_ // 600) == {1, 3}
    answers(full, speller(9, UNUSUAL), 30)
    assert set(full.kept_ // 600) == {0, 2}


def test_a_low_source_weight_limits_the_harm_of_contrary_sources(models):
    target = speller(9, -USUAL)
    light, whole = (
        fitted("cnn_finetune_ea", alike(), f"kilani.source_weight={weight}", models=models)
        for weight in (30, "null")
    )
    assert score(light, target, 300) > max(0.8, score(whole, target, 300) + 0.05)


def test_the_control_of_pretraining_alone_keeps_no_source_sample(models):
    method = fitted("cnn_finetune_ea_own", alike(), models=models)
    assert score(method, speller(9), 300) > 0.8
    assert method.sources_[0].features == []
    assert method.diagnostics() == method.feature_sample() == {}


def test_each_step_of_the_ablation_changes_one_thing():
    def settings(name):
        return json_normalize(make_pipeline(name, "p300").settings).iloc[0].dropna().to_dict()

    steps = {
        ("cnn", "cnn_finetune"): {"pretraining"},
        ("cnn", "cnn_penalty"): {"drbm.penalty"},
        ("cnn_ea", "cnn_finetune_ea_own"): {"pretraining"},
        ("cnn_finetune_ea_own", "cnn_finetune_ea"): {"source_weight"},
        ("cnn_finetune_ea", "cnn_finetune_ea_sss"): {"selection"},
    }
    for (before, after), expected in steps.items():
        assert {key for key, _ in settings(before).items() ^ settings(after).items()} == expected


def test_the_papers_recipe_takes_one_session_and_scales_k_to_it(models):
    sources = [speller(1), replace(speller(2), subject="1", session="2")]
    method = fitted("cnn_finetune_ea_sss", sources, "kilani=paper", models=models)
    method.check(sources, speller(9))
    assert score(method, speller(9), 300) > 0.7
    assert method.diagnostics()["n_kept"] == 283
    assert (method._k(15300), method.cnn.training("pretrain").optimizer) == (7200, "sgd")


def test_a_source_smaller_than_k_is_refused_before_training():
    method = make_pipeline("cnn_finetune_ea_sss", "p300", "kilani.k=601", *SINGLE).method
    with pytest.raises(EegtlError, match="k=601 source samples, but source 1 has only 600"):
        method.check(alike(), speller(9))


def test_other_paradigms_and_other_layouts_are_refused():
    method, target = make_pipeline("group_prior", "p300").method, speller(9)
    with pytest.raises(EegtlError, match="these are mi data"):
        method.check(simulated()[1:], simulated()[0])
    with pytest.raises(EegtlError, match=r"6 samples at 20 Hz and .* 5 samples"):
        method.check(alike(), replace(target, X=target.X[..., :5]))


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("cnn", "kilani.cnn.scratch_learning_rate=0", "scratch_learning_rate must be a number"),
        ("cnn", "kilani.drbm.alpha=-1", "alpha must be a number from 0 up"),
        ("cnn_finetune_ea_sss", "kilani.selection=neares", "Did you mean 'nearest'"),
        ("group_prior", "pipeline.group_prior.n0=-1", "n0 must be a number above 0"),
    ],
)
def test_bad_settings_are_named(name, override, message):
    with pytest.raises(EegtlError, match=message):
        make_pipeline(name, "p300", override)


def test_a_weightless_group_prior_is_plain_lda():
    target = speller(9)
    # Of one power, so that no trial is weighted down.
    target = replace(target, X=target.X / np.linalg.norm(target.X, axis=(1, 2), keepdims=True))
    X = target.X.reshape(600, 24).astype(float)
    lda = LinearDiscriminantAnalysis(solver="lsqr").fit(X[:300], target.y[:300])
    p = answers(fitted("group_prior", alike(), "pipeline.group_prior.n0=1e-9"), target, 300)
    # scikit-learn's decision includes the prior odds, 1 to 2.
    expected = lda.decision_function(X[300:]) + np.log(2)
    np.testing.assert_allclose(np.log(p / (1 - p)), expected, atol=1e-4)


def test_n0_is_large_only_where_the_sources_agree():
    unlike = [speller(subject, (-1) ** subject * USUAL) for subject in (1, 2, 3, 4)]
    chosen = [fitted("group_prior", group).diagnostics()["n0"] for group in (unlike, alike())]
    assert chosen[0] == 50
    assert chosen[1] >= 400


@pytest.mark.parametrize("name", ["group_prior", "recommended"])
def test_the_priors_need_no_label_no_trial_and_no_second_class(name):
    method, target = fitted(name, alike()), speller(9)
    for calibration in [target[:0], target[:90].unlabelled(), target[:1]]:
        method.calibrate(calibration)
        p = method.predict_proba(target[90:].unlabelled())[:, 1]
        assert balanced_accuracy_score(target.y[90:], p > 0.5) > 0.82


def test_spelling_teaches_a_response_that_the_sources_only_half_show():
    target = speller(9, 0.6 * USUAL + 1.2 * UNUSUAL, n_characters=60)
    fixed = score(fitted("group_prior", alike()), target, 0, last=600)
    assert score(fitted("recommended", alike()), target, 0, last=600) > fixed + 0.1


def test_a_stream_without_characters_corrects_an_uncalibrated_start():
    target = speller(9)
    target = replace(target, X=0.01 * target.X, stimulus=None, character=None)
    assert score(fitted("group_prior", alike()), target, 0) < 0.6
    assert score(fitted("recommended", alike()), target, 0) > 0.82


def test_self_training_gives_the_same_answers_however_the_stream_is_cut():
    method, target = fitted("recommended", alike()), speller(9, n_characters=5)
    whole = answers(method, target, 30)
    method.calibrate(target[:30])
    parts = [method.predict_proba(target[i : i + 7].unlabelled()) for i in range(30, 150, 7)]
    np.testing.assert_allclose(np.concatenate(parts)[:, 1], whole, atol=1e-9)


@pytest.mark.parametrize("fault", ["glitch", "dropout", "flat channel"])
def test_self_training_survives_a_fault(fault):
    target = speller(9)
    X = target.X.copy()
    if fault == "glitch":
        X[100] *= 1e5
    else:
        X[np.s_[90:150] if fault == "dropout" else np.s_[:, 2]] = 0
    assert score(fitted("recommended", alike()), replace(target, X=X), 30) > 0.8


def test_on_real_eeg_one_character_with_sources_beats_four_without(real_data):
    settings = {"source": "files", "path": str(real_data / "akimpech_p300"), "sessions": [1]}
    dataset = load_dataset(resolve_settings(settings))
    sources, targets = dataset[:12], dataset[12:]
    means = [
        np.mean([score(fitted(name, sources), target, n, last=2160) for target in targets])
        for name, n in [("recommended", 180), ("lda", 720)]
    ]
    assert means[0] > means[1] > 0.7
