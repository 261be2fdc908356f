"""Real LSL, on loopback (tests/lsl_api.cfg). Each test has stream names of its own."""

import signal
import subprocess
import sys
import time
import uuid
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import eegtl
from eegtl import Decoder, EegtlError
from eegtl.cli.main import main
from eegtl.data.settings import resolve_settings
from eegtl.data.sources.simulated import simulate_recording
from eegtl.decoding.live import lsl, replay
from eegtl.decoding.live.source import Chunk, Interruption, Source
from eegtl.evaluation.tables import read_table
from tests.support import make_pipeline, simulated

# No test relies on anything happening sooner than this.
PATIENCE = 300


@pytest.fixture
def name():
    return f"test-{uuid.uuid4().hex}"


def listening(name, steady=False):
    inlet = lsl.Inlet(name, *lsl.find([name], PATIENCE), steady=steady)
    inlet.start(lambda: None)
    return closing(inlet)


def received(inlet, kind, saying=""):
    while True:
        item = inlet.received.get(timeout=PATIENCE)
        if isinstance(item, kind) and saying in getattr(item, "message", ""):
            return item


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("paradigm", "n_trials", "calibration", "stop"),
    [("mi", 16, 6, "SIGINT"), ("ssvep", 18, 9, "SIGTERM"), ("p300", 180, 70, "SIGTERM")],
)
def test_a_replay_gives_the_decisions_of_predict(
    paradigm, n_trials, calibration, stop, name, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    settings = {"paradigm": paradigm, "n_trials": n_trials}
    pipeline = make_pipeline("ea_tangent_windows" if paradigm == "mi" else "recommended", paradigm)
    Decoder.fit("any", pipeline.method, simulated(causal=True, **settings)).save("decoder")
    eegtl.simulated_raw(**settings).save("new_raw.fif", verbose="error")
    file = ["new_raw.fif"]
    if paradigm == "p300":
        made = simulate_recording(resolve_settings({"source": "simulated", **settings}), 7, 1)
        columns = {"sample": made.samples, "marker": made.markers, "stimulus": made.stimulus}
        pd.DataFrame(columns).assign(character=made.character).to_csv("flashes.csv", index=False)
        file += ["--events", "flashes.csv"]
    common = ["--calibration", str(calibration), "--speller-accuracy", "0.6"]
    assert main(["predict", "decoder", *file, *common, "--out", "p.csv", "--save", "theirs"]) == 0
    expected, printed = read_table(tmp_path / "p.csv"), capsys.readouterr().out.splitlines()

    # The replay's streams stay open until the end, however slowly they are read.
    outlets, open_outlet = [], lsl.open_outlet
    monkeypatch.setattr(
        lsl, "open_outlet", lambda *a: outlets.append(open_outlet(*a)) or outlets[-1]
    )
    monkeypatch.setattr(replay, "_FOR_MARKERS", PATIENCE)
    monkeypatch.setattr(replay, "_TO_DELIVER", 0)
    command = [sys.executable, "-m", "eegtl", "live", "decoder", *common, "--wait", str(PATIENCE)]
    command += ["--eeg", name, "--markers", f"{name}-markers", "--name", f"{name}-out"]
    command += ["--out", "live.csv", "--save", "mine"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as live:
        try:
            with listening(f"{name}-out") as decisions:
                decisions._inlet.open_stream(PATIENCE)
                playing = ["--speed", "100", "--name", name, "--wait", str(PATIENCE)]
                assert main(["replay", *file, *playing]) == 0
                heard = [received(decisions, Chunk).values[0] for _ in expected.index]
            # Both are there before the end, so a crash would lose neither.
            until(lambda: len(read_table(tmp_path / "live.csv")) == len(expected))
            until((tmp_path / "mine" / "decoder.json").exists)
            live.send_signal(getattr(signal, stop))
            summary = live.communicate(timeout=PATIENCE)[0]
        finally:
            live.kill()
    assert live.returncode == 0
    written = read_table(tmp_path / "live.csv").drop(columns=["time", "marker"])
    pd.testing.assert_frame_equal(written, expected, atol=1e-4)
    published = pd.DataFrame(heard, columns=decisions.source.ch_names)
    assert published["prediction"].tolist() == expected["prediction"].tolist()
    np.testing.assert_allclose(
        published.filter(like="p_").astype(float), expected.filter(like="p_"), atol=1e-4
    )
    assert {line for line in printed if line.startswith(("any", "On", "Stop"))} <= {
        *summary.splitlines()
    }
    trials = simulated(causal=True, **settings)[0][:4]
    answers = [eegtl.load(folder).predict_proba(trials) for folder in ("mine", "theirs")]
    np.testing.assert_allclose(*answers, atol=1e-4)


def test_streams_are_listed_and_two_of_one_name_are_refused(name, capsys, monkeypatch):
    source = Source(name=f"{name}'\x1b[2J", kind="EEG", n_chans=2, sfreq=100)
    outlets = [lsl.open_outlet(replace(source, source_id=each)) for each in ("", "", name)]
    listed, seen = f"{name}'\\x1b[2J\" (EEG, 2 channel(s), 100 Hz", []
    search = lsl._search

    def patient_search(seconds):
        """A busy machine may not answer within one search."""
        deadline = time.monotonic() + PATIENCE
        while sum(name in each.name for each in seen) < 3 and time.monotonic() < deadline:
            seen[:] = search(seconds)
        return seen

    monkeypatch.setattr(lsl, "_search", patient_search)
    assert main(["live"]) == 0
    assert capsys.readouterr().out.count(listed) == 3
    with pytest.raises(EegtlError, match="3 streams are called"):
        lsl.find([source.name], PATIENCE)
    assert lsl.find([name], PATIENCE)[0].uid == outlets[2].get_sinfo().uid
    with pytest.raises(EegtlError, match=f"No LSL stream is called 'other'. Found: .*{name}"):
        lsl.find(["other"], 0)
    with pytest.raises(EegtlError, match="No LSL stream is called"):
        lsl.find([name], 0, own=outlets[2])
    with pytest.raises(EegtlError, match="needs a name"):
        lsl.open_outlet(replace(source, name=""))


def test_an_amplifier_that_returns_is_used_again_unless_it_has_changed(name):
    labels = {"ch_names": ("C3", "<\x1b&>"), "units": ("volts", "µV")}
    source = Source(name=name, n_chans=2, sfreq=100, **labels)
    outlet = lsl.open_outlet(source)
    with listening(name, steady=True) as inlet:
        assert (inlet.source.ch_names, inlet.source.units) == (("C3", "<?&>"), labels["units"])
        until(lambda: outlet.has_consumers)
        outlet = None
        outlet = lsl.open_outlet(replace(source, ch_names=("C4", "C3")))
        received(inlet, Interruption, "other channels")
        assert not outlet.has_consumers
        outlet = None
        outlet = lsl.open_outlet(source)
        until(lambda: outlet.has_consumers)
        outlet.push_sample(np.array([1, 2]), 12.5)
        chunk = received(inlet, Chunk)
    assert (chunk.values.tolist(), chunk.times.tolist()) == ([[1, 2]], [12.5])


@pytest.mark.parametrize("goodbye", [True, False])
def test_a_stimulus_program_is_found_again_however_it_ended(goodbye, name, monkeypatch):
    def pull_sample(timeout):
        if goodbye:
            raise RuntimeError("The stream connection has been lost.")
        time.sleep(timeout)
        return [], None

    monkeypatch.setattr(lsl, "_SILENT_MARKERS", 0.1)
    source = Source(name=name, n_chans=1, numeric=False)
    outlet = lsl.open_outlet(source)
    with closing(lsl.Inlet(name, *lsl.find([name], PATIENCE), steady=False)) as inlet:
        inlet._inlet.pull_sample, outlet = pull_sample, None
        outlet = lsl.open_outlet(source)
        inlet.start(lambda: None)
        if goodbye:
            received(inlet, Interruption, "is gone")
        received(inlet, Interruption, "is back")
        until(lambda: outlet.has_consumers)
        outlet.push_sample(["left"])
        assert received(inlet, Chunk).values == [["left"]]


def test_another_machines_clock_is_corrected(name, monkeypatch):
    measure = lsl.StreamInlet.time_correction
    monkeypatch.setattr(lsl.StreamInlet, "time_correction", lambda *a: 0 * measure(*a) + offset)
    offset, outlet = 100.0, lsl.open_outlet(Source(name=name, n_chans=1, numeric=False))
    with listening(name) as inlet:
        until(lambda: outlet.has_consumers)
        offset = 100.25
        outlet.push_sample(["links ←"], 12.5)
        chunk = received(inlet, Chunk)
    assert (chunk.values, chunk.times.tolist(), chunk.drift) == ([["links ←"]], [112.5], 0.25)
