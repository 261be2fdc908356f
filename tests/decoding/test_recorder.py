"""Recordings of live streams, and the cues. MNE's own reader judges the files."""

import copy
import errno
import shutil
from collections import Counter
from dataclasses import replace

import mne
import numpy as np
import pytest

from eegtl import EegtlError
from eegtl.cli.main import main
from eegtl.data.files.mne_files import from_raw
from eegtl.data.inputs import load_recording
from eegtl.decoding.live import recorder as recorder_module
from eegtl.decoding.live.broadcast import broadcast_of
from eegtl.decoding.live.display import panel
from eegtl.decoding.live.fif import GrowingFif
from eegtl.decoding.live.habits import with_habits
from eegtl.decoding.live.markers import MarkerFormat, Placed
from eegtl.decoding.live.prompter import Prompter, balanced_order
from eegtl.decoding.live.recorder import Recorder
from eegtl.decoding.live.recording_session import RecordingSession
from eegtl.decoding.live.source import Source, read_layout
from eegtl.decoding.recording import decode_recording
from tests.decoding.test_habits import play
from tests.decoding.test_live import person

SFREQ = 100
SIGNAL = np.random.default_rng(0).normal(0, 20, (3, 530)).astype(np.float32)
MARKERS = [Placed(at, f"Füße {'x' * 300}:{at}") for at in range(5, 530, 35)]


def layout_of(names=("C3", "Cz", "C4"), **described):
    source = Source(name="amp", n_chans=len(names), sfreq=SFREQ, ch_names=names, **described)
    return read_layout(source, None)


def record(path, signal=SIGNAL, layout=None):
    recorder = Recorder(path, layout or layout_of())
    for start in range(0, signal.shape[1], 30):
        arrived = [marker for marker in MARKERS if start <= marker.sample < start + 30]
        recorder.add(signal[:, start : start + 30], arrived)
    recorder.close()
    return recorder


def opened(path):
    return mne.io.read_raw_fif(path, preload=True, verbose="warning")


def markers_in(raw):
    samples = np.rint(raw.annotations.onset * raw.info["sfreq"]).astype(int)
    return list(zip(samples, raw.annotations.description, strict=True))


@pytest.mark.filterwarnings("error")
def test_the_file_is_whole_after_every_write_and_half_write(tmp_path, monkeypatch):
    path, copies, write = tmp_path / "a_raw.fif", [], GrowingFif._write

    def interrupted(self, position, data):
        for part in (data[: len(data) // 2 * (len(data) > 4)], data):
            write(self, position, part)
            if self.n_samples:
                copies.append((self.n_samples, tmp_path / f"{len(copies)}_raw.fif"))
                shutil.copy(path, copies[-1][1])

    monkeypatch.setattr(GrowingFif, "_write", interrupted)
    assert record(path).error is None
    assert len(copies) > 30
    for n_safe, file in [*copies, (530, path)]:
        raw = opened(file)
        assert raw.n_times >= n_safe
        np.testing.assert_allclose(raw.get_data(units="uV"), SIGNAL[:, : raw.n_times], rtol=1e-6)
        assert markers_in(raw) == [marker for marker in MARKERS if marker.sample < raw.n_times]
    with path.open("rb") as file:  # a plain sequence of tags, as any FIF reader expects
        while (header := np.frombuffer(file.read(16), ">i4"))[3] == 0:
            file.seek(header[2], 1)
        assert (header[3], file.read()) == (-1, b"")


def test_a_full_disk_stops_the_recording_and_keeps_it(tmp_path, monkeypatch):
    write = GrowingFif._write

    def filling(self, position, data):
        write(self, position, data[: max(9000 - position, 0)])
        if position + len(data) > 9000:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(GrowingFif, "_write", filling)
    with pytest.warns(UserWarning, match=r"has stopped \(No space left on device\)"):
        (recorder := record(tmp_path / "a_raw.fif")).add(SIGNAL, [])
    assert 100 <= opened(tmp_path / "a_raw.fif").n_times == recorder.n_samples < 530


def test_a_long_recording_goes_on_in_another_file(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "_MOST_BYTES", 4000)
    paths = record(tmp_path / "a_raw.fif").paths
    assert [path.name for path in paths] == ["a_raw.fif", "a_raw_part2.fif"]
    first, second = (mne.io.read_raw_fif(path, verbose="error") for path in paths)
    np.testing.assert_allclose(np.hstack([first[:][0], second[:][0]]) * 1e6, SIGNAL, rtol=1e-6)
    later = [(sample + first.n_times, text) for sample, text in markers_in(second)]
    assert markers_in(first) + later == MARKERS


def test_a_marker_in_any_script_comes_back(tmp_path):
    recorder = Recorder(tmp_path / "a_raw.fif", layout_of())
    recorder.add(
        SIGNAL, [Placed(9, "左手"), Placed(20, "Füße"), Placed(30, ""), Placed(40, "δεξί")]
    )
    recorder.close()
    assert from_raw(opened(tmp_path / "a_raw.fif")).markers == ("左手", "Füße", "δεξί")


def test_no_file_is_overwritten(tmp_path, capsys):
    path = tmp_path / "a_raw.fif"
    path.touch()
    for command in (["record", str(path)], ["live", "decoder", "--record", str(path)]):
        assert main([*command, "--eeg", "amp"]) == 1
        assert "exists already" in capsys.readouterr().err
    assert main(["record", str(tmp_path / "a.edf"), "--eeg", "amp"]) == 1
    assert "ends in .fif" in capsys.readouterr().err
    # Nor one that appears after that check.
    assert "File exists" in record(path, SIGNAL[:, :90]).summary()
    assert path.read_bytes() == b""


def test_channels_keep_their_kinds_and_units_and_gaps_are_marked(tmp_path):
    names = ("C3", "C3", "A rather long name of a sensor", "TRG")
    layout = layout_of(names, ch_kinds=("EEG", "EEG", "ACC", "EEG"))
    signal = np.vstack([SIGNAL[:2] * 1e-6, SIGNAL[2], np.arange(530) % 3])  # volts, unannounced
    signal[:, 220:250] = np.nan
    record(tmp_path / "a_raw.fif", signal, layout)
    raw = opened(tmp_path / "a_raw.fif")
    assert raw.ch_names == ["C3", "C3#2", *names[2:]]
    assert raw.get_channel_types() == ["eeg", "eeg", "misc", "stim"]
    signal[3, 220:250] = 0
    np.testing.assert_allclose(raw.get_data(), signal, rtol=1e-6)
    (gap,) = (each for each in raw.annotations if each["description"] == "BAD_ACQ_SKIP")
    assert (gap["onset"], gap["duration"]) == pytest.approx((2.2, 0.3))


def with_faults(broadcast, recording):
    """Lose some samples, and send every marker twice."""
    eeg, markers = broadcast.eeg, broadcast.markers
    marked = recording.samples[len(recording.samples) * 2 // 3] / recording.sfreq
    kept = (eeg.sent < marked + 1) | (eeg.sent > marked + 2.5)
    eeg = replace(eeg, values=eeg.values[kept], stamps=eeg.stamps[kept], sent=eeg.sent[kept])
    if markers is not None:
        twice = np.repeat(np.arange(len(markers.sent)), 2)
        stamps = markers.stamps[twice] + np.resize([0, 0.02], len(twice))
        markers = replace(markers, values=markers.values[twice], stamps=stamps, sent=stamps)
    return replace(broadcast, eeg=eeg, markers=markers)


@pytest.mark.filterwarnings("ignore:.*no decision")
@pytest.mark.parametrize(
    ("paradigm", "habits"), [("mi", ["scaled", "trigger-channel"]), ("p300", ["bursts"])]
)
def test_predict_on_the_recording_gives_the_live_decisions(paradigm, habits, tmp_path):
    path, size = tmp_path / "a_raw.fif", 6 if paradigm == "mi" else 130
    session, decisions, _ = play(
        *(paradigm, habits),
        make_recorder=lambda layout: Recorder(path, layout),
        change=lambda broadcast: with_faults(broadcast, person(paradigm)[1]),
        calibration=size,
    )
    session.recorder.close()
    decoder = copy.deepcopy(person(paradigm)[0])
    trials = load_recording(path, decoder.info, reading={"events": session.plan.events})
    decoded = decode_recording(decoder, trials, size)
    assert [each.trial for each in decisions] == decoded.table["trial"].tolist()
    assert [each.prediction or "" for each in decisions] == decoded.table["prediction"].tolist()
    assert session.n_undecided
    probabilities = [each.probabilities for each in decisions]
    np.testing.assert_allclose(probabilities, decoded.table.filter(like="p_"), atol=0.02)
    assert decoded.summary.splitlines()[-1] in session.summary()


@pytest.mark.parametrize("seed", range(5))
def test_cues_are_balanced_all_along_and_shuffled(seed):
    order = balanced_order("abc", 100, np.random.default_rng(seed))
    assert sorted(Counter(order).values()) == [33, 33, 34]
    assert set(Counter(order[:24]).values()) == {8}
    assert len({tuple(order[start : start + 6]) for start in range(0, 96, 6)}) > 8


@pytest.mark.parametrize(
    ("cues", "n_trials", "message"),
    [(["a"], 4, "two or more"), (["a", "a"], 4, "different"), (["a", "b"], 1, "from 2 up")],
)
def test_cues_that_make_no_experiment_are_refused(cues, n_trials, message):
    with pytest.raises(EegtlError, match=message):
        Prompter(cues, n_trials, 4)


def test_a_cue_is_marked_when_it_is_shown_though_the_signal_lags(tmp_path):
    broadcast = with_habits(broadcast_of([person("mi")[1]], "amp"), ["bursts=60"])
    layout, shown = read_layout(broadcast.eeg.source, None), []
    prompter = Prompter(["left", "[red]feet"], 4, 3.0)
    recorder = Recorder(tmp_path / "a_raw.fif", layout)
    session = RecordingSession(layout, pytest.fail, MarkerFormat(), recorder, prompter)
    prompt = session.prompt

    def watched(now):
        if prompt(now):
            shown.append((now, panel(session, "amp", 0, 80, 24).plain))

    session.prompt = watched
    replace(broadcast, markers=None).play_into(session, tick=0.25)
    recorder.close()
    raw = opened(tmp_path / "a_raw.fif")
    assert session.finished
    assert list(raw.annotations.description) == prompter.order
    times, screens = zip(*shown, strict=True)
    np.testing.assert_allclose(raw.annotations.onset, times, atol=1 / layout.sfreq)
    assert np.diff([*times, raw.times[-1]]).min() > 5
    for number, (cue, screen) in enumerate(zip(prompter.order, screens, strict=True), start=1):
        assert cue in screen
        assert f"{number} of 4" in screen


def test_cues_calibrate_and_then_get_feedback_and_a_score():
    prompter = Prompter(["left_hand", "right_hand"], 8, 4.0)
    session, decisions, _ = play(
        "mi", prompter=prompter, change=lambda each: replace(each, markers=None), calibration=4
    )
    assert session.finished
    assert [each.marker for each in decisions] == prompter.order[4:]
    prompter.n_begun -= 1  # as in the pause before another cue
    screen = panel(session, "amp", 0, 80, 24).plain
    last = decisions[-1]
    assert (
        "Correct: " if last.label == last.prediction else "Taken for "
    ) + last.prediction in screen
    assert "On 4 labelled trials" in screen
