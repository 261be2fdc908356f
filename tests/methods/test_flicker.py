from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.stats import chisquare

from eegtl.data.trials import TrialInfo, Trials
from eegtl.decoding import storage
from eegtl.errors import EegtlError
from eegtl.methods.ssvep.adaptive import AdaptiveFlicker
from eegtl.methods.ssvep.evidence import FlickerEvidence
from eegtl.methods.ssvep.fallback import FbccaFallback, lead
from eegtl.methods.ssvep.fbcca import FilterBankCCA, squared_correlations
from eegtl.methods.ssvep.spectra import line_spectra
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline


def person(seed, frequencies=(9, 12, 15), rest=True, n_chans=6, amplitude=0.3, locked=False):
    """Sixteen trials a class: a sinusoid from one direction, in white noise, then mixed."""
    rng = np.random.default_rng(seed)
    classes = (*map(str, frequencies), *["rest"] * rest)
    y = np.tile(np.arange(len(classes)), 16)
    phase = y if locked else rng.uniform(0, 2 * np.pi, len(y))
    angles = 2 * np.pi * np.outer(np.r_[frequencies, 0][y], np.arange(256) / 128) + phase[:, None]
    X = rng.normal(size=(len(y), n_chans, 256))
    X[:, 0] += amplitude * np.sin(angles) * (y < len(frequencies))[:, None]
    X = (rng.normal(size=(n_chans, n_chans)) + 2 * np.eye(n_chans)) @ X
    names = tuple(map(str, range(n_chans)))
    info = TrialInfo(
        dataset="planted",
        paradigm="ssvep",
        classes=classes,
        ch_names=names,
        sfreq=128.0,
        frequencies=frequencies,
    )
    return Trials(X=X.astype(np.float32), y=y, info=info, subject=str(seed))


def fitted(sources, cls=FlickerEvidence):
    method = cls()
    method.fit(sources, Workspace())
    return method


def accuracy(method, calibration, test):
    method.calibrate(calibration)
    return np.mean(method.predict_proba(test.unlabelled()).argmax(axis=1) == test.y)


def test_line_spectra_equal_the_fft_and_are_zero_above_nyquist():
    X = person(0).X[:2].astype(float)
    spectra = line_spectra(X, 128, (10, 40), n_harmonics=2)
    bins = np.array([20, 21, 26, 14, 19])
    np.testing.assert_allclose(spectra[:, 0, 0, [0, 1, 6, 7, 12]], np.fft.fft(X)[..., bins].mT)
    assert not spectra[:, 1, 1].any()


@pytest.mark.parametrize("rest", [True, False])
def test_it_decodes_with_any_calibration_and_better_with_some(rest):
    method = fitted([person(seed, rest=rest) for seed in (1, 2)])
    full, one_class, empty = [], [], []
    for target in (person(seed, rest=rest, n_chans=9) for seed in range(3, 7)):
        first, test = target[: len(target) // 2], target[len(target) // 2 :]
        full.append(accuracy(method, first, test))
        one_class.append(accuracy(method, first[np.flatnonzero(first.y == 0)], test))
        empty.append(accuracy(method, first[:0], test))
    assert method.diagnostics() == {"calibrated": 0}
    assert np.mean(full) > np.mean(empty) + 0.1
    assert np.mean(one_class) > np.mean(empty) > 0.5


def test_phase_tells_apart_locked_frequencies_that_power_cannot():
    scores = {}
    for locked in (True, False):
        *sources, target = (
            person(s, (10, 10.01, 10.02), False, amplitude=0.6, locked=locked) for s in range(4)
        )
        scores[locked] = accuracy(fitted(sources), target[:24], target[24:])
    assert scores[True] > 0.85 > 0.6 > scores[False]


def test_classes_that_are_not_named_after_frequencies_are_matched_on_the_sources():
    info = replace(person(0).info, classes=("up", "left", "down", "idle"), frequencies=(15, 9, 12))
    assert fitted([replace(person(0), info=info)]).attended_.tolist() == [1, 2, 0, -1]


@pytest.mark.parametrize("cls", [FlickerEvidence, AdaptiveFlicker, FilterBankCCA])
@pytest.mark.parametrize("n_calibration", [0, 32])
def test_singular_data_in_any_unit_gives_the_same_answers_from_a_stored_copy(n_calibration, cls):
    target, method, arrays = person(2, amplitude=1), fitted([person(1, amplitude=1)], cls), {}
    X = np.concatenate(
        [target.X, -target.X.sum(axis=1, keepdims=True), 0 * target.X[:, :1]], axis=1
    )
    X[-1] = 0
    target = replace(target, X=X, info=replace(target.info, ch_names=tuple("01234567")))
    volts = replace(target, X=1e-6 * X)
    assert accuracy(method, target[:n_calibration], target[32:]) > 0.8
    method.calibrate(target[:n_calibration])
    copy = storage.decode(storage.encode(method, arrays), arrays)
    expected = copy.predict_proba(target)
    method.calibrate(volts[:n_calibration])
    np.testing.assert_allclose(method.predict_proba(volts), expected, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"paradigm": "mi"}, "decodes SSVEP, not mi"), ({"frequencies": ()}, "data.frequencies")],
)
def test_unsuitable_data_is_refused(change, message):
    trials = replace(person(0), info=replace(person(0).info, **change))
    with pytest.raises(EegtlError, match=message):
        FlickerEvidence().check([trials], trials)


def test_squared_correlations_are_the_smallest_angle_between_signal_and_sinusoids():
    X = person(0).X[:3].astype(float)
    X -= X.mean(axis=2, keepdims=True)
    phases = 2 * np.pi * np.outer(np.arange(256) / 128, [9, 18])
    angles = [subspace_angles(x.T, np.c_[np.sin(phases), np.cos(phases)]).min() for x in X]
    doubled = np.concatenate([X, X], axis=1)
    found = squared_correlations(doubled, 128, [[9, 18]])[:, 0]
    np.testing.assert_allclose(found, np.cos(angles) ** 2)


def test_fbcca_takes_the_bands_that_help_the_sources():
    def with_overtones(seed):
        """The response is at twice the frequency, and the fundamentals are full of noise."""
        trials = person(seed, (18, 24, 30), amplitude=0.6)
        waves = np.sin(2 * np.pi * np.outer([9, 12, 15], np.arange(256) / 128))
        noise = np.random.default_rng(seed).normal(size=(len(trials), 6, 3)) @ waves
        info = replace(trials.info, classes=("9", "12", "15", "rest"), frequencies=(9, 12, 15))
        return replace(trials, X=trials.X + 0.15 * noise, info=info)

    *sources, target = map(with_overtones, range(4))
    method, one_band = (
        fitted(sources, FilterBankCCA),
        fitted(sources, lambda: FilterBankCCA(n_bands=1)),
    )
    assert accuracy(method, target[:0], target) > accuracy(one_band, target[:0], target) + 0.1


def on_channel(channel, seed):
    """The response lies on one of sixteen channels of white noise."""
    trials, rng = person(seed, n_chans=16), np.random.default_rng(seed)
    angles = 2 * np.pi * np.outer(np.array([9, 12, 15, 0])[trials.y], np.arange(256) / 128)
    X = rng.normal(size=trials.X.shape)
    X[:, channel] += 0.4 * np.sin(angles + rng.uniform(0, 7, (64, 1))) * (trials.y < 3)[:, None]
    return replace(trials, X=X)


@pytest.fixture(scope="module")
def adaptive_and_fixed():
    sources = [on_channel(0, seed) for seed in range(3)]
    return fitted(sources, AdaptiveFlicker), fitted(sources)


def test_the_sources_pattern_helps_from_the_first_trial_in_any_order_of_channels(
    adaptive_and_fixed,
):
    target = on_channel(15, 5)
    target = replace(target, info=replace(target.info, ch_names=target.info.ch_names[::-1]))
    adaptive, fixed = (
        np.mean([accuracy(method, target[:0], target[i : i + 1]) for i in range(64)])
        for method in adaptive_and_fixed
    )
    assert adaptive > fixed + 0.05


@pytest.mark.parametrize("stream", ["balanced", "one target", "long rest"])
def test_the_stream_teaches_a_pattern_that_no_source_has(adaptive_and_fixed, stream):
    (adaptive, fixed), seen, test = adaptive_and_fixed, on_channel(7, 5), on_channel(7, 6)
    of_class = [np.flatnonzero(seen.y == label) for label in range(4)]
    order = {
        "balanced": np.arange(64),
        "one target": np.tile(of_class[1], 3),
        "long rest": np.r_[np.arange(64), np.tile(of_class[3], 4)],
    }
    accuracy(adaptive, seen[:0], seen[order[stream]])
    assert np.diag(adaptive.tracker_.pattern).argmax() == 7
    right = adaptive.predict_proba(test.unlabelled()).argmax(axis=1) == test.y
    assert right.mean() > accuracy(fixed, test[:0], test) + 0.1
    assert min(right[test.y == label].mean() for label in range(4)) > 0.6


def test_the_lead_is_mcnemars_statistic_over_the_trials_that_were_answered():
    y = np.zeros(20, int)
    ours = np.r_[np.zeros(9), 1, np.zeros(4), np.ones(3), -np.ones(3)]
    theirs = np.r_[np.ones(9), 0, np.zeros(4), np.ones(3), np.zeros(3)]
    assert lead(ours, theirs, y) ** 2 == pytest.approx(chisquare([9, 1]).statistic)
    assert lead(ours, theirs, y) > 0 > lead(theirs[:17], ours[:17], y[:17])
    assert lead(y, y, y) == 0


def recommended():
    return make_pipeline("recommended", "ssvep").method


def test_the_fallback_is_refused_for_other_methods():
    with pytest.raises(EegtlError, match="fallback is for"):
        FbccaFallback(method=FilterBankCCA())


def one_channel(seed, frequencies=(9, 12), **options):
    return person(seed, frequencies, rest=False, n_chans=1, **options)


def test_with_one_channel_and_nothing_to_gain_it_answers_as_fbcca_does():
    *sources, target = map(one_channel, range(4))
    target = replace(target, X=target.X * np.where(np.arange(32) == 20, 50, 1)[:, None, None])
    method, fbcca = fitted(sources, recommended), fitted(sources, FilterBankCCA)
    method.calibrate(target[:0])
    np.testing.assert_array_equal(method.predict_proba(target), fbcca.predict_proba(target))
    assert np.flatnonzero(method.loud_trials()).tolist() == [20]
    assert method.diagnostics()["uses_fbcca"] == 1


def test_with_one_channel_it_uses_a_phase_that_the_sources_prove_useful():
    *sources, target = (one_channel(s, (10, 10.01), amplitude=0.6, locked=True) for s in range(4))
    method = fitted(sources, recommended)
    assert accuracy(method, target[:16], target[16:]) > 0.85
    assert method.diagnostics()["uses_fbcca"] == 0
    method.calibrate(target[:0])
    assert method.diagnostics()["uses_fbcca"] == 1


def test_with_several_channels_it_falls_back_only_where_fbcca_is_better():
    def fourth_harmonic(seed):
        trials = person(seed, (36, 44, 52), amplitude=0.8)
        info = replace(trials.info, classes=("9", "11", "13", "rest"), frequencies=(9, 11, 13))
        return replace(trials, info=info)

    *sources, target = map(fourth_harmonic, range(3))
    method, usual = fitted(sources, recommended), fitted([on_channel(0, 0)], recommended)
    assert accuracy(method, target[:0], target) > 0.9
    usual.calibrate(on_channel(0, 5)[:0])
    assert (method.diagnostics()["uses_fbcca"], usual.diagnostics()["uses_fbcca"]) == (1, 0)


def test_prewhitening_keeps_a_slow_drift_out_of_the_lines():
    def drifting(seed):
        trials = person(seed, amplitude=0.6)
        slopes = np.random.default_rng(seed).normal(size=(len(trials), 6, 1))
        return replace(trials, X=trials.X + 3000 * slopes * np.linspace(-1, 1, 256))

    *sources, target = map(drifting, range(3))
    scores = {}
    for prewhiten in (True, False):
        method = fitted(sources, partial(AdaptiveFlicker, prewhiten=prewhiten))
        scores[prewhiten] = accuracy(method, target[:0], target)
    assert scores[True] > scores[False] + 0.1
