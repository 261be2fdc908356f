"""P300's `recommended` with a newcomer whose responses come late, or who looks away."""

import warnings
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.metrics import balanced_accuracy_score

from eegtl import Decoder, EegtlError, SelfTrainingPrior
from eegtl.data.load import load_dataset
from eegtl.data.settings import resolve_settings
from eegtl.data.trials import TrialInfo, Trials
from eegtl.decoding import storage
from eegtl.decoding.recording import decode_recording
from eegtl.methods.p300.beliefs import row_and_column_beliefs
from eegtl.methods.p300.delay import with_unseen_bins_neutral
from eegtl.methods.p300.group_prior import labelled_moments
from eegtl.training.workspace import Workspace

INFO = TrialInfo(
    dataset="planted",
    paradigm="p300",
    classes=("NonTarget", "Target"),
    ch_names=("Cz", "Pz"),
    sfreq=100.0,
    grid=("ABC", "DEF", "GHI"),
)


def speller(subject, delay=0.0, n_characters=12):
    """A trough at 250 ms and a peak at 350 ms, `delay` seconds late, in white noise."""
    random = np.random.default_rng(subject)
    stimulus = random.permuted(np.tile(np.arange(1, 7), (8 * n_characters, 1)), axis=1).ravel()
    character = np.repeat(np.arange(n_characters), 48)
    row, column = random.integers([[1], [4]], [[4], [7]], (2, n_characters))[:, character]
    y = ((stimulus == row) | (stimulus == column)).astype(int)
    seconds = np.arange(80) / 100 - delay
    trough, peak = np.exp(-(((seconds - [[0.25], [0.35]]) / 0.05) ** 2))
    X = random.standard_normal((len(y), 2, 80)) + 0.6 * y[:, None, None] * (peak - trough)
    return Trials(X=X, y=y, info=INFO, subject=str(subject), stimulus=stimulus, character=character)


@cache
def fitted(**settings):
    method = SelfTrainingPrior(**settings)
    method.fit([speller(subject) for subject in (1, 2, 3)], Workspace())
    return method


def score(method, target, n_calibration):
    method.calibrate(target[:n_calibration])
    test = target[n_calibration:]
    return balanced_accuracy_score(test.y, method.predict_proba(test.unlabelled()).argmax(axis=1))


@pytest.mark.parametrize("delay", [-0.1, 0, 0.08, 0.15])
def test_one_character_shows_the_delay_and_the_score_stays(delay):
    method, target = fitted(), speller(9, delay)
    method.calibrate(target[:48])
    assert method.diagnostics()["delay_ms"] == pytest.approx(1000 * delay, abs=15)
    assert score(method, target, 48) > score(method, speller(9), 48) - 0.03


@pytest.mark.parametrize(("grid", "delay"), [(INFO.grid, 0.14), ((), 0.06)])
def test_without_calibration_the_stream_shows_the_delay(grid, delay):
    target = replace(speller(9, delay), info=replace(INFO, grid=grid))
    assert score(fitted(), target, 0) > score(fitted(max_delay=0), target, 0) + 0.05
    assert fitted().diagnostics()["delay_ms"] == pytest.approx(1000 * delay, abs=15)
    assert fitted(max_delay=0).diagnostics() == {}


def test_without_labels_or_a_grid_it_never_takes_a_neighbouring_flash_for_the_target():
    score(fitted(), replace(speller(9, 0.18), info=replace(INFO, grid=())), 0)
    assert np.abs(fitted().delays_.seconds).max() < 0.1


def test_a_new_person_starts_from_the_prior_and_a_stored_copy_goes_on_alike():
    method, target, arrays = fitted(), speller(9, 0.08), {}
    score(method, target, 48)
    method.calibrate(target[:0])
    assert method.diagnostics()["delay_ms"] == 0
    method.predict_proba(target[:60])
    copy = storage.decode(storage.encode(method, arrays), arrays)
    np.testing.assert_allclose(copy.predict_proba(target[60:]), method.predict_proba(target[60:]))


def test_the_delays_posterior_is_bayes_rule_with_scipys_normal_density():
    method, calibration = fitted(), speller(9, 0.05)[:6]
    method.calibrate(calibration)
    moments = labelled_moments(method.reduction_(calibration.X), calibration.y, 2)
    _, own, covariance = method._aligned(moments)
    noise = covariance / own.counts[0] + covariance / own.counts[1]
    expected = method.prior_delays_.probabilities.copy()
    for i, means in enumerate(method.prior_delays_.means):
        responses = means[:, 1] - means[:, 0]
        total = method._response_covariance(responses) + noise
        density = multivariate_normal(responses.mean(axis=0).ravel(), total)
        expected[i] *= density.pdf((own.means[1] - own.means[0]).ravel())
    np.testing.assert_allclose(method._calibrated_delays().probabilities, expected / expected.sum())


def test_the_grids_beliefs_and_likelihood_equal_a_sum_over_its_symbols():
    evidence, stimuli = np.random.default_rng(0).normal(size=(2, 12)), [*range(1, 7)] * 2
    targets = np.array([np.isin(stimuli, pair) for pair in product((1, 2, 3), (4, 5, 6))])
    odds = np.exp(evidence @ targets.T)
    beliefs, log_likelihoods = row_and_column_beliefs(evidence, stimuli, INFO.grid)
    np.testing.assert_allclose(log_likelihoods, np.log(odds.mean(axis=1)))
    np.testing.assert_allclose(beliefs, odds @ targets / odds.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(("share", "unseen"), [(0.4, [0, 1]), (-0.2, [4]), (0.05, [])])
def test_lda_gives_no_weight_to_bins_from_outside_the_window(share, unseen):
    random = np.random.default_rng(0)
    means, covariance = random.normal(size=(2, 5)), np.cov(random.normal(size=(10, 30)))
    filled = with_unseen_bins_neutral(means, share, covariance)
    weights = np.linalg.solve(covariance, filled.ravel()).reshape(2, 5)
    assert np.flatnonzero(np.abs(weights).max(axis=0) < 1e-9).tolist() == unseen
    np.testing.assert_array_equal(np.delete(filled, unseen, 1), np.delete(means, unseen, 1))


@pytest.mark.parametrize("name", ["max_delay", "attention"])
@pytest.mark.parametrize("value", [-0.1, 200, "long"])
def test_a_setting_out_of_range_is_refused(name, value):
    with pytest.raises(EegtlError, match=name):
        SelfTrainingPrior(**{name: value})


def test_a_person_who_looks_away_teaches_no_targets():
    target, learnt = speller(9), {}
    away = replace(target, X=np.random.default_rng(0).standard_normal(target.X.shape))
    for attention in (0.9, 1):
        method = fitted(attention=attention)
        method.calibrate(target[:96])
        before = method.moments_.counts[1]
        method.predict_proba(away[96:].unlabelled())
        learnt[attention] = method.moments_.counts[1] - before
    assert learnt[1] == pytest.approx(9 * 16, rel=0.05)
    assert learnt[0.9] < 0.1 * learnt[1]


def test_a_decoder_tells_of_a_clear_delay_and_of_no_other():
    decoder = Decoder.fit("late", SelfTrainingPrior(), [speller(subject) for subject in (1, 2, 3)])
    assert decoder.diagnostics() == {}
    with pytest.warns(UserWarning, match=r"about (9|10)\d ms earlier"):
        decoder.calibrate(speller(9, -0.1)[:96])
    assert decoder.diagnostics()["delay_ms"] == pytest.approx(-100, abs=10)
    with warnings.catch_warnings(action="error"):
        decoder.calibrate(speller(9)[:96])
    with pytest.warns(UserWarning, match="later"):
        assert " ms later" in decode_recording(decoder, speller(9, 0.1), calibration=96).summary


def test_on_real_eeg_a_delay_of_150_ms_costs_little_after_one_character(real_data):
    def cut(window):
        settings = {"source": "files", "path": str(real_data / "unicorn_p300"), "window": window}
        return load_dataset(resolve_settings(settings))

    on_time, late = cut([0, 0.8]), cut([-0.15, 0.65])
    losses = []
    for i, target in enumerate(on_time):
        method = SelfTrainingPrior()
        method.fit(on_time[:i] + on_time[i + 1 :], Workspace())
        losses.append(score(method, target, 120) - score(method, late[i], 120))
        assert method.diagnostics()["delay_ms"] == pytest.approx(150, abs=30)
    assert np.mean(losses) < 0.015
