"""What each motor imagery method learns about a person whose difference is planted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import logm
from scipy.signal import get_window
from scipy.special import log_softmax
from sklearn.linear_model import LogisticRegression

from eegtl import EegtlError
from eegtl.methods.average import Average
from eegtl.methods.deep.adapters.t_time import TTime
from eegtl.methods.deep.joint import ClassConfusion
from eegtl.methods.deep.session import SessionNetwork
from eegtl.methods.deep.shared import SharedNetwork
from eegtl.methods.tangent.spectrogram import AdaptiveSpectrogram, logistic_correction
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace
from tests.support import noise_trials

RECIPE = Recipe(training=TrainingSettings(max_steps=150, learning_rate=0.01, batch_size=32))


def person(subject, *rhythms, n_trials=120, n_classes=2):
    """White noise, plus rhythms given as (channel, Hz, an amplitude for each class)."""
    trials, random = noise_trials(subject, "1", n_trials, n_classes), np.random.default_rng(0)
    X, y = trials.X.copy(), random.permutation(trials.y)
    for channel, frequency, amplitudes in rhythms:
        phases = 2 * np.pi * (frequency * np.arange(64) / 64 + random.random((n_trials, 1)))
        X[:, channel] += np.array(amplitudes)[y, None] * np.sin(phases)
    return replace(trials, X=X, y=y)


def lateral(frequency, amplitude):
    return (0, frequency, (amplitude, 0)), (2, frequency, (0, amplitude))


def accuracy(method, sources, target, n_calibration=24, models=None):
    """On the second half of the target's trials."""
    method.fit(sources, Workspace(models))
    method.calibrate(method.target_access.visible(target[:n_calibration]))
    answers = method.predict_proba(target[n_calibration:].unlabelled()).argmax(axis=1)
    return np.mean((answers == target.y[n_calibration:])[-len(target) // 2 :])


def test_the_spectrogram_finds_the_persons_band_without_labels():
    sources = [person(str(hz), *lateral(hz, 0.8)) for hz in (9, 13, 17, 21, 29)]
    target = person("new", *lateral(25, 0.9), n_trials=400)
    fixed = accuracy(AdaptiveSpectrogram(prior_trials=1e9), sources, target)
    assert accuracy(AdaptiveSpectrogram(), sources, target) > max(fixed + 0.08, 0.85)


def test_labels_teach_what_no_source_shows():
    sources = [person(name, *lateral(11, 0.8)) for name in "abc"]
    target = person("new", (1, 19, (2, 0)), n_trials=200)
    assert accuracy(AdaptiveSpectrogram(), sources, target, 60) < 0.65
    assert accuracy(AdaptiveSpectrogram(labelled=True), sources, target, 60) > 0.85


@pytest.mark.parametrize("n_calibration", [0, 1, 5])
def test_labels_of_fewer_than_two_classes_change_nothing(n_calibration):
    source, target = person("a", *lateral(11, 1)), person("new", *lateral(11, 1))
    answers = []
    for method in (AdaptiveSpectrogram(), AdaptiveSpectrogram(labelled=True)):
        method.fit([source], Workspace())
        method.calibrate(target[np.flatnonzero(target.y)[:n_calibration]])
        answers.append(method.predict_proba(target[60:70]))
    np.testing.assert_array_equal(*answers)


@pytest.mark.parametrize("labelled", [False, True])
def test_three_classes_from_one_source_with_a_direction_missing(labelled):
    rhythms = [(0, 11, (1.5, 0, 0)), (2, 11, (0, 1.5, 0)), (0, 21, (0, 0, 1.5))]
    source, target = (person(name, *rhythms, n_classes=3) for name in "ab")
    target = replace(target, X=target.X * np.float32([[1], [0], [1]]))
    assert accuracy(AdaptiveSpectrogram(labelled=labelled), [source], target) > 0.9


def test_noise_gives_unsure_answers_even_from_one_source():
    method = AdaptiveSpectrogram()
    method.fit([person("a")], Workspace())
    method.calibrate(person("b")[:24])
    assert np.abs(method.predict_proba(person("b")[24:]) - 0.5).mean() < 0.15


def test_a_cell_is_the_matrix_logarithm_of_its_frames_cross_spectra():
    method, trials = AdaptiveSpectrogram(), person("a", *lateral(11, 1))
    method.fit([trials], Workspace())
    # The second band lies at 11 Hz, and the second frame has 48 samples around sample 24.
    taper = np.pad(get_window("hann", 48), (0, 16))
    method.bands_ = (8 / 64, 32 / 64, 12)
    spectra = method._spectra(trials.X[:1])
    frames = spectra[0, 1, :, ::2] + 1j * spectra[0, 1, :, 1::2]
    wave = np.exp(2j * np.pi * 11 * np.arange(64) / 64)
    np.testing.assert_allclose(
        frames[:, 1], method.projection_ @ trials.X[0] @ (taper * wave), atol=1e-4
    )
    whitened = frames.T[:2] / np.sqrt(1.01)
    logs = sum(logm(np.eye(3) + np.outer(z, z.conj()) / (6 * method.loading)) for z in whitened)
    cell = method._cells(spectra, np.tile(np.eye(3), (12, 1, 1)))[0, 1, 0]
    np.testing.assert_allclose(cell / 6, (logs.real + logs.imag).ravel(), atol=1e-4)


def test_the_correction_of_zero_logits_is_logistic_regression():
    X, y = np.random.default_rng(0).standard_normal((30, 5)), np.arange(30) % 3
    expected = LogisticRegression(fit_intercept=False, tol=1e-8).fit(X, y).coef_.T
    np.testing.assert_allclose(
        logistic_correction(X, np.zeros((30, 3)), y, 1)[1], expected, atol=1e-3
    )


def test_trust_is_the_most_probable_on_a_grid():
    logits, y = np.random.default_rng(0).normal(0, 2, (30, 3)), np.arange(30) % 3
    grid = np.linspace(-1, 2, 3001)
    fit = log_softmax(grid[:, None, None] * logits, axis=2)[:, np.arange(30), y].sum(axis=1)
    expected = grid[np.argmax(fit - ((grid - 1) / 0.3) ** 2 / 2)]
    trust, _ = logistic_correction(np.zeros((30, 1)), logits, y, 0.3)
    assert trust == pytest.approx(expected, abs=2e-3)


def test_an_average_shows_labels_only_to_the_members_that_may_see_them():
    seen = {}

    class Spy(AdaptiveSpectrogram):
        def calibrate(self, trials):
            seen[self.labelled] = trials.y is not None

    average = Average(members={"without": Spy(), "with": Spy(labelled=True)})
    average.calibrate(noise_trials())
    assert (average.target_access, seen) == ("stream_labelled", {False: False, True: True})
    with pytest.raises(EegtlError, match="member 'wiht'"):
        replace(average, weights={"wiht": 2})


@pytest.fixture(scope="module")
def sources():
    return [person(name, *lateral(10, 0.8)) for name in "abc"]


def test_t_time_undoes_a_rhythm_that_alignment_leaves(sources, models):
    # EA evens out the channels' power, and cannot tell that one has it in the class's own band.
    target = person("new", *lateral(10, 1.2), (0, 10, (1.5, 1.5)), (2, 26, (2, 2)))
    running = accuracy(
        SharedNetwork(reference="running", recipe=RECIPE), sources, target, 8, models
    )
    lagging = accuracy(TTime(recipe=RECIPE, momentum=0.001), sources, target, 8, models)
    mended = accuracy(TTime(recipe=RECIPE), sources, target, 8, models)
    assert mended > max(running, lagging) + 0.1


def test_statistics_per_session_undo_such_a_rhythm_too(sources, monkeypatch):
    target = person("new", *lateral(10, 1.2), (0, 10, (1.5, 1.5)), (2, 26, (2, 2)))
    method = SessionNetwork()
    method.recipe = replace(method.recipe, training=replace(method.recipe.training, max_steps=60))
    following = accuracy(method, sources, target, 8)
    monkeypatch.setattr("eegtl.methods.deep.session._SOURCE_TRIALS", 1e9)
    assert following > accuracy(method, sources, target, 8) + 0.1


def with_own_rhythm():
    """The sources' sign is faint in this person, who has a clear one that no source has."""
    return person("new", *lateral(10, 0.35), (1, 10, (2, 0)), n_trials=160)


def test_t_times_loss_makes_it_surer_of_a_faint_sign_without_collapsing(sources, models):
    target, margins = with_own_rhythm()[:80], []
    for rate in (0, 1e-3):
        method = TTime(recipe=RECIPE, learning_rate=rate)
        method.fit(sources, Workspace(models))
        method.calibrate(target[:40].unlabelled())
        p = method.predict_proba(target[40:].unlabelled())[:, 1]
        margins.append(np.mean((2 * p - 1) * (2 * target.y[40:] - 1)))
        assert 0.3 < np.mean(p > 0.5) < 0.7
    assert margins[1] > margins[0] + 0.03


def test_joint_mcc_learns_the_persons_own_sign_from_its_loss(sources, models, monkeypatch):
    method = ClassConfusion(recipe=RECIPE)
    with_loss = accuracy(method, sources, with_own_rhythm(), 8, models)
    monkeypatch.setattr("eegtl.training.objectives.class_confusion", lambda *_: 0.0)
    without = accuracy(method, sources, with_own_rhythm(), 8, None)  # not the stored network
    assert with_loss > without + 0.1


@pytest.mark.parametrize(("steps", "continues"), [(None, False), (2, True)])
def test_mcc_starts_from_the_shared_network_only_if_given_steps(steps, continues):
    recipe, target = Recipe(training=TrainingSettings(max_epochs=1)), person("new", n_trials=20)
    method = ClassConfusion(recipe=recipe, steps=steps)
    method.fit([person("a", n_trials=20)], Workspace())
    method.calibrate(target[:0])
    before = method.predict_proba(target)
    for parameter in method.networks_[0].parameters():
        parameter.data *= 2
    assert np.array_equal(method.predict_proba(target), before) != continues
