"""The manual's walk, and a crash, over real LSL on loopback. `replay` stands for the amplifier."""

import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
import pytest

import eegtl
from eegtl.cli.main import main
from eegtl.decoding.live import lsl, replay
from eegtl.decoding.live.source import Chunk
from eegtl.evaluation.tables import read_table
from tests.decoding.test_live import person
from tests.decoding.test_lsl import PATIENCE, listening, name, received, until  # noqa: F401
from tests.test_docs import ROOT, blocks, commands

WAIT = ["--wait", str(PATIENCE)]


@pytest.fixture(autouse=True)
def patient_replay(tmp_path, monkeypatch):
    """Its streams stay open until the test ends, however slowly they are read."""
    monkeypatch.chdir(tmp_path)
    outlets, open_outlet = [], lsl.open_outlet

    def kept(*arguments):
        outlets.append(outlet := open_outlet(*arguments))
        return outlet

    monkeypatch.setattr(lsl, "open_outlet", kept)
    monkeypatch.setattr(replay, "_TO_DELIVER", 0)
    monkeypatch.setattr(replay, "_FOR_MARKERS", 0)


def play(stream, *options):
    assert (
        main(["replay", "person_raw.fif", "--speed", "100", "--name", stream, *WAIT, *options]) == 0
    )


@contextmanager
def process(*arguments):
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True) as child:
        watchdog = threading.Timer(3 * PATIENCE, child.kill)
        watchdog.start()
        try:
            yield child
        finally:
            watchdog.cancel()
            child.kill()


def test_the_walk_of_the_manual(name, capsys):  # noqa: F811
    steps = [code for _, _, code in blocks(ROOT / "docs" / "live.md")[:6]]
    described, program = steps.pop(1), steps.pop()
    record, inspect, train, live = (commands(code)[0][1:] for code in steps)

    def changed(words, replacements):
        assert replacements.keys() <= set(words)
        return [replacements.get(word, word) for word in words]

    raw = eegtl.simulated_raw(n_trials=40)
    raw.set_annotations(None).save("person_raw.fif", verbose="error")
    amplifier = threading.Thread(target=play, args=(name, "--habit", "bursts"), daemon=True)
    amplifier.start()
    assert main([*changed(record, {"amp": name, "40": "12"}), *WAIT]) == 0
    amplifier.join()
    cues = mne.read_annotations("lab/S1_raw.fif").description.tolist()
    assert sorted(cues) == ["left_hand"] * 6 + ["right_hand"] * 6

    Path("lab/dataset.yaml").write_text(described)
    capsys.readouterr()
    assert main(inspect) == 0
    assert "left_hand" in capsys.readouterr().out
    public = "extra_sources=[{data:simulated,name:public,seed:1,n_subjects:2,n_trials:20}]"
    assert main(changed(train, {"extra_sources=[PhysionetMI]": public})) == 0

    # It says when it listens, so that the amplifier can wait for that.
    program = program.replace("while True:", "print(flush=True)\nwhile True:")
    Path("application.py").write_text(program.replace('"eegtl"', f'"{name}-out"'))
    live = changed(live, {"amp": f"{name}-2", "30": "6", "0.5": "2", "1": "6"})
    live += ["--calibration", "4", "--rest", "30", "--name", f"{name}-out", "--out", "d.csv"]
    with (
        process("-m", "eegtl", *live, *WAIT) as decoding,
        listening(f"{name}-out-status") as statuses,
        process("application.py") as application,
    ):
        application.stdout.readline()
        play(f"{name}-2")
        command, position = application.stdout.readline().split()
        until(lambda: received(statuses, Chunk).values[0][0] == "no_signal")
        decoding.terminate()
        summary = decoding.communicate(timeout=PATIENCE)[0]
    assert (command, position) in {("left_hand", "-1"), ("right_hand", "1")}
    assert command in set(read_table(Path("d.csv"))["command"])
    assert "calibrated on 4 trials" in summary
    assert len(mne.read_annotations("S1_live_raw.fif")) == 6


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_after_a_kill_predict_gives_the_live_decisions(name):  # noqa: F811
    person("mi")[0].save("decoder")
    raw = eegtl.simulated_raw(n_trials=12)
    raw.save("person_raw.fif", verbose="error")
    common = ["decoder", "data.events={1:left_hand,2:right_hand}"]
    live = ["live", *common, "--eeg", name, "--out", "live.csv", "--record", "a_raw.fif", *WAIT]

    def n_recorded():
        try:
            return mne.io.read_raw_fif("a_raw.fif", verbose="error").n_times
        except Exception:  # it has not begun
            return 0

    with process("-m", "eegtl", *live, "--name", f"{name}-out") as decoding:
        play(name, *(f"--habit={each}" for each in ("shared-name", "scaled", "trigger-channel")))
        until(lambda: n_recorded() >= raw.n_times - raw.info["sfreq"])
        until(lambda: len(read_table(Path("live.csv"))) == 6)
        decoding.kill()
    recorded = mne.io.read_raw_fif("a_raw.fif", verbose="error").get_data("eeg", units="uV")
    errors = recorded - raw.get_data("eeg", units="uV", stop=recorded.shape[1])
    assert np.ptp(errors, axis=1).max() < 0.11
    assert main(["predict", common[0], "a_raw.fif", common[1], "--out", "p.csv"]) == 0
    expected, decided = read_table(Path("p.csv")), read_table(Path("live.csv"))
    assert decided["label"].tolist() == list(raw.annotations.description[6:])
    np.testing.assert_allclose(decided.filter(like="p_"), expected.filter(like="p_"), atol=1e-4)
