"""Damping, the guard against one class, and freezing."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import eegtl
from eegtl import Access, Decoder, EegtlError, Method
from eegtl.cli.main import main
from eegtl.data.loudness import CEILING, Loudness
from eegtl.methods.base import throwaway
from eegtl.methods.damped import Damped
from eegtl.methods.guarded import Guarded
from eegtl.methods.wrapper import Wrapper
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, noise_trials, simulated


@dataclass(kw_only=True, eq=False)
class RunningMean(Method):
    """Class k is louder on channel k, and the baseline is the mean of all trials so far."""

    target_access = Access.STREAM_UNLABELLED

    def fit(self, sources, workspace):
        pass

    def calibrate(self, trials):
        self.seen_ = list(self._features(trials))

    def predict_proba(self, trials):
        answers = []
        for features in self._features(trials):
            self.seen_.append(features)
            answers.append(softmax(10 * (features - np.mean(self.seen_, axis=0))))
        return np.array(answers)

    def _features(self, trials):
        return np.log(trials.X.var(axis=2))[:, : len(trials.info.classes)]


def person(labels, n_classes=2, gains=1.0, seed=0):
    labels = np.asarray(labels)
    X = np.random.default_rng(seed).standard_normal((len(labels), 6, 64), dtype=np.float32)
    X[np.arange(len(labels)), labels] *= 1.4
    X *= np.float32(gains).reshape(-1, 1)
    info = replace(noise_trials(n_classes=n_classes).info, ch_names=tuple("abcdef"))
    return eegtl.Trials(X=X, y=labels, info=info, subject="1")


def ready(method, n_classes=2, n_calibration=24):
    method.fit([person(np.arange(24) % n_classes, n_classes, seed=2)], Workspace())
    method.calibrate(person(np.arange(n_calibration) % n_classes, n_classes, seed=1).unlabelled())
    return method


def accuracy(method, trials, last=0):
    return np.mean((method.predict_proba(trials.unlabelled()).argmax(axis=1) == trials.y)[-last:])


def with_burst(trials, index, size=100):
    X = trials.X.copy()
    X[index, :, :16] += np.random.default_rng(0).normal(0, size, (X.shape[1], 16))
    return replace(trials, X=X)


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("n_mixed", [0, 240])
def test_a_repeated_command_keeps_its_accuracy(n_classes, n_mixed):
    stream = person([*np.arange(n_mixed) % n_classes, *[1] * 600], n_classes)
    assert accuracy(ready(RunningMean(), n_classes), stream, last=200) < 0.85
    assert accuracy(ready(Guarded(method=RunningMean()), n_classes), stream, last=200) > 0.93


def test_without_a_calibration_the_first_trials_serve_as_one():
    stream = person([*np.arange(24) % 2, *[0] * 200])
    assert accuracy(ready(Guarded(method=RunningMean()), n_calibration=0), stream, last=100) > 0.93


def test_a_drift_of_the_electrodes_is_followed():
    stream = person(np.arange(200) % 2, gains=[2, 1, 1, 1, 1, 1])
    moved = np.eye(6) + np.random.default_rng(0).normal(0, 0.15, (6, 6))
    stream = replace(stream, X=moved @ stream.X)
    assert accuracy(ready(Guarded(method=RunningMean())), stream, last=100) > 0.9


def test_loudness_is_that_of_the_planted_covariance_despite_bursts():
    random = np.random.default_rng(0)
    sources = random.standard_normal((40, 4, 256))
    X = (np.eye(4) + 0.3 * random.standard_normal((4, 4))) @ sources
    clean = X.copy()
    X[::10, 0, :64] += random.normal(0, 1000, (4, 64))
    loudness = Loudness.fit(X, 64.0)
    expected = np.square(sources).mean(axis=(1, 2))
    np.testing.assert_allclose(loudness.of(clean).mean(axis=1), expected, rtol=0.1)
    damped, loud = loudness.damp(X)
    assert np.flatnonzero(loud).tolist() == [0, 10, 20, 30]
    assert loudness.of(damped).max() < 1.5 * CEILING
    np.testing.assert_array_equal(damped[:, :, 80:], X[:, :, 80:])
    np.testing.assert_allclose(Loudness.fit(1e-6 * X, 64.0).of(1e-6 * X), loudness.of(X), rtol=1e-5)


@pytest.mark.parametrize("n_calibration", [0, 24])
@pytest.mark.parametrize("n_loud", [1, 50])
def test_noise_is_answered_and_leaves_no_trace(n_calibration, n_loud):
    method = ready(Damped(method=Guarded(method=RunningMean())), n_calibration=n_calibration)
    stream = person(np.arange(40) % 2).unlabelled()
    if n_loud > 1:
        method.predict_proba(stream[:4])
    expected = throwaway(method).predict_proba(stream)
    answers = method.predict_proba(person([0] * n_loud, gains=[1000, 100, 1, 1, 1, 1]).unlabelled())
    assert np.isfinite(answers).all()
    assert method.loud_trials()[-n_loud]
    np.testing.assert_array_equal(method.predict_proba(stream), expected)
    assert not method.loud_trials()[-40:].any()


def test_another_gain_that_lasts_becomes_the_usual_signal():
    method = ready(Damped(method=RunningMean()))
    assert accuracy(method, person(np.arange(100) % 2, gains=10), last=50) > 0.9
    assert method.loud_trials().tolist() == [True] * 30 + [False] * 70


@pytest.mark.parametrize("name", ["ea_tangent", "csp_lda", "tangent"])
def test_any_pipeline_takes_damping_as_a_setting(name):
    *sources, target = simulated()
    scores = {}
    for damp, size in (("false", 0), ("true", 1e4)):
        method = make_pipeline(name, "mi", f"pipeline.{name}.damp={damp}").method
        decoder = Decoder.fit(name, method, [with_burst(each, 3, size) for each in sources])
        decoder.calibrate(with_burst(target[:24], 3, size))
        scores[damp] = np.mean(decoder.predict_proba(target[24:]).argmax(axis=1) == target.y[24:])
    assert scores["true"] >= scores["false"] - 1 / 16
    assert decoder.method.diagnostics()["loud_calibration_trials"] == 1


def test_safeguards_that_are_off_change_no_key_and_wrong_ones_are_refused():
    plain = make_pipeline("ea_tangent").settings
    assert make_pipeline("ea_tangent", "mi", "pipeline.ea_tangent.damp=false").settings == plain
    assert make_pipeline("ea_tangent", "mi", "pipeline.ea_tangent.damp=true").settings != plain
    with pytest.raises(EegtlError, match="damp must be true or false"):
        make_pipeline("ea_tangent", "mi", "pipeline.ea_tangent.damp=4")
    with pytest.raises(EegtlError, match="ea_tangent: guard is for pipelines that learn"):
        make_pipeline("ea_tangent", "mi", "pipeline.ea_tangent.guard=true")


def test_a_decoder_flags_a_loud_trial():
    *sources, target = simulated()
    decoder = Decoder.fit("it", make_pipeline("ea_spectrogram").method, sources)
    with pytest.warns(UserWarning, match=r"1 of 16 trials are far louder .*positions 2\)"):
        names = decoder.calibrate(target[:24]).predict(with_burst(target[24:], 2, 1000))
    assert all(names)
    assert np.flatnonzero(decoder.loud).tolist() == [2]


@pytest.mark.parametrize(
    ("name", "paradigm"),
    [("ea_spectrogram", "mi"), ("recommended", "p300"), ("recommended", "ssvep")],
)
def test_a_frozen_decoder_learns_nothing(name, paradigm, tmp_path):
    *sources, target = simulated(paradigm)
    decoder = Decoder.fit(name, make_pipeline(name, paradigm).method, sources[:2])
    decoder.freeze().calibrate(target[:24]).save(tmp_path)
    before, test = (tmp_path / "decoder.json").read_bytes(), target[24:36]
    answers = decoder.predict_proba(test)
    backwards = eegtl.load(tmp_path).predict_proba(test[::-1])
    np.testing.assert_allclose(backwards[::-1], answers, atol=1e-5)
    decoder.save(tmp_path)
    assert (tmp_path / "decoder.json").read_bytes() == before
    np.testing.assert_allclose(decoder.freeze(False).predict_proba(test)[0], answers[0], atol=1e-5)
    decoder.save(tmp_path)
    assert not eegtl.load(tmp_path).frozen


def test_predict_and_a_stream_freeze_and_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sources = simulated(causal=True)[:3]
    decoder = Decoder.fit("it", make_pipeline("ea_spectrogram").method, sources, calibration=24)
    decoder.save("decoder")
    raw = eegtl.simulated_raw(subject=7)
    signal, sfreq = raw.get_data(), raw.info["sfreq"]
    markers = [(round(note["onset"] * sfreq), note["description"]) for note in raw.annotations]
    start = markers[30][0] + round(sum(decoder.info.window) / 2 * sfreq)
    signal[:, start : start + 20] += np.random.default_rng(0).normal(0, 1e-3, (len(signal), 20))
    raw[:] = signal
    raw.save("new_raw.fif")

    assert main(["predict", "decoder", "new_raw.fif", "--out=p.csv", "--freeze", "--save=own"]) == 0
    table = pd.read_csv("p.csv")
    assert table["trial"][table["loud"]].tolist() == [30]
    assert eegtl.load("own").frozen
    stream = decoder.freeze().stream(ch_names=raw.ch_names, sfreq=sfreq, calibration=24)
    with pytest.warns(UserWarning, match="A trial is loud"):
        decisions = stream.push(1e6 * signal, markers)
    assert [each.loud for each in decisions] == table["loud"].tolist()
    assert [each.prediction for each in decisions] == table["prediction"].tolist()


def test_a_wrapper_passes_on_all_that_a_method_can_be_asked():
    asked = {name for name in vars(Method) if not name.startswith("_")}
    answered_for_the_parts = {"check_storable", "source_networks", "loud_trials"}
    assert asked - set(vars(Wrapper)) == {"seed", "stored_fields", *answered_for_the_parts}
