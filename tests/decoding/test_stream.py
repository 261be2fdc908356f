import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

from eegtl import Decoder, EegtlError
from eegtl.data.sessions import make_sessions
from eegtl.data.settings import DataSettings, resolve_settings
from eegtl.data.sources.simulated import simulate_recording
from eegtl.methods.mixture import DatasetMixture
from eegtl.networks.network import Network
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, simulated

RECORDING = simulate_recording(resolve_settings({"source": "simulated", "n_trials": 40}), 6, 1)
MARKERS = list(zip(RECORDING.samples, RECORDING.markers, strict=True))


def fit(name, models=None, **settings):
    *sources, target = simulated(**{"causal": True, **settings})
    method = make_pipeline(name).method
    return Decoder.fit(name, method, sources, workspace=Workspace(models)), target


def open_stream(decoder, **options):
    return decoder.stream(ch_names=RECORDING.ch_names, sfreq=RECORDING.sfreq, **options)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "settings"),
    [("ea_running", {}), ("ea_finetune", {}), ("recommended", {"resample": 100})],
)
def test_any_chunking_equals_batch_prediction(name, settings, seed, models):
    decoder, target = fit(name, models, **settings)
    expected = copy.deepcopy(decoder).calibrate(target[:10]).predict_proba(target[10:])
    stream, random = open_stream(decoder, calibration=10), np.random.default_rng(seed)
    decisions, start = [], 0
    while start < RECORDING.signal.shape[1]:
        stop = start + random.choice([0, 1, 7, 100, 3000], p=[0.1, 0.2, 0.3, 0.38, 0.02])
        markers = [(sample, marker) for sample, marker in MARKERS if start <= sample < stop]
        decisions += stream.push(RECORDING.signal[:, start:stop], markers)
        start = stop
    np.testing.assert_allclose([d.probabilities for d in decisions], expected, atol=1e-4)


def test_a_speller_streams_with_its_rows_and_columns():
    settings = {"paradigm": "p300", "n_trials": 360, "causal": True}
    *sources, target = simulated(**settings)
    raw = simulate_recording(resolve_settings({"source": "simulated", **settings}), 6, 1)
    decoder = Decoder.fit("recommended", make_pipeline("recommended", "p300").method, sources)
    expected = copy.deepcopy(decoder).calibrate(target[:60]).predict_proba(target[60:])
    flashes = zip(raw.samples, raw.markers, raw.stimulus, raw.character, strict=True)
    decisions = decoder.stream(sfreq=raw.sfreq, calibration=60).push(raw.signal, flashes)
    np.testing.assert_allclose([d.probabilities for d in decisions], expected, atol=1e-4)


def test_a_decision_comes_with_the_last_sample_of_its_window():
    decoder, _ = fit("tangent")
    stream, (sample, marker) = open_stream(decoder), MARKERS[0]
    end = sample + round(decoder.info.window[1] * RECORDING.sfreq)
    assert not stream.push(RECORDING.signal[:, : end - 1], [(sample, marker), (sample, "other")])
    (decision,) = stream.push(RECORDING.signal[:, end - 1 : end])
    assert (decision.sample, decision.marker) == (sample, marker)
    assert decision.prediction in decoder.classes


def test_a_gap_in_the_signal_spoils_its_trial_only():
    decoder, _ = fit("recommended")
    signal = RECORDING.signal.copy()
    signal[:, MARKERS[3][0] + 100] = np.nan
    with pytest.warns(UserWarning, match="NaN"):
        decisions = open_stream(decoder).push(signal, MARKERS)
    assert [i for i, decision in enumerate(decisions) if decision.prediction is None] == [3]


@pytest.mark.parametrize("name", ["recommended", "t_time"])
def test_a_trial_that_must_not_count_leaves_the_decoder_as_it_was(name, models):
    decoder, target = fit(name, models)
    untouched = copy.deepcopy(decoder.calibrate(target[:10]))
    forgotten, _ = decoder.decode(target[10:14], adapt=False)
    np.testing.assert_array_equal(untouched.predict_proba(target[10:14]), forgotten)
    np.testing.assert_array_equal(decoder.predict_proba(target[10:14]), forgotten)


def test_a_trial_that_must_not_count_copies_no_network_of_a_borrowing_decoder(models, monkeypatch):
    *sources, target = simulated(causal=True)
    method = DatasetMixture(method=make_pipeline("recommended").method)
    decoder = Decoder.fit("recommended", method, sources, workspace=Workspace(models))
    untouched = copy.deepcopy(decoder.calibrate(target[:10]))
    monkeypatch.setattr(Network, "__deepcopy__", lambda *_: pytest.fail("copied"), raising=False)
    forgotten, _ = decoder.decode(target[10:14], adapt=False)
    np.testing.assert_array_equal(untouched.predict_proba(target[10:14]), forgotten)
    np.testing.assert_array_equal(decoder.predict_proba(target[10:14]), forgotten)


def test_memory_stays_flat_over_many_trials():
    decoder, _ = fit("ea_tangent_windows")
    stream, sizes = open_stream(decoder), []
    for trial in range(2_001):
        decisions = stream.push(
            RECORDING.signal[:, 8 * (trial % 999) :][:, :8], [(8 * trial, None)]
        )
        if trial in (500, 2_000):
            assert len(decisions) == 1
            sizes.append(len(pickle.dumps(stream)))
    assert sizes[1] < 1.01 * sizes[0]


def test_what_cannot_run_live_says_so(models):
    with pytest.raises(EegtlError, match="cannot run live"):
        open_stream(fit("ea_offline", models)[0])
    with pytest.warns(UserWarning, match="data.causal=true"):
        stream = open_stream(fit("tangent", causal=False)[0])
    with pytest.raises(EegtlError, match=r"shape \(8, n_samples\)"):
        stream.push(RECORDING.signal.T)


@pytest.mark.parametrize("chunk", [50, 10**6])
@pytest.mark.parametrize(
    ("tag", "delay"), [("feedback/", 200), ("prepare/", -50), ("", 0), ("", 1), ("", -1)]
)
def test_a_stream_finds_the_trials_that_a_file_does(tag, delay, chunk):
    decoder, _ = fit("tangent")
    markers = sorted(MARKERS + [(sample + delay, tag + marker) for sample, marker in MARKERS])
    samples, names = zip(*markers, strict=True)
    recording = replace(RECORDING, samples=np.array(samples), markers=names)
    settings = DataSettings(events=decoder.info.events, window=(0, 1))
    (in_file,), _ = make_sessions("1", [recording], settings)
    stream, decisions = open_stream(decoder), []
    for start in range(0, RECORDING.signal.shape[1], chunk):
        arrived = [pair for pair in markers if start <= pair[0] < start + chunk]
        decisions += stream.push(RECORDING.signal[:, start : start + chunk], arrived)
    assert len(decisions) == 40
    assert [decision.sample for decision in decisions] == in_file.onset.tolist()


def test_a_late_repeat_is_ignored_and_a_clash_is_named():
    stream, (sample, marker) = open_stream(fit("tangent")[0]), MARKERS[0]
    with pytest.warns(UserWarning, match="give two classes"):
        (decision,) = stream.push(
            RECORDING.signal[:, : sample + 500], [(sample, "left_hand"), (sample, "right_hand")]
        )
    assert decision.marker == "left_hand"
    assert not stream.push(RECORDING.signal[:, :10], [(sample, marker)])
