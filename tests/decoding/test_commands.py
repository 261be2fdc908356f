"""Commands from sliding windows, choices among items, and what an application is told."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter, resample_poly
from scipy.special import softmax

from eegtl import EegtlError
from eegtl.data.flashes import with_flashes
from eegtl.data.settings import DataSettings
from eegtl.decoding import commands as commands_module
from eegtl.decoding.commands import IDLE, Commands
from eegtl.decoding.live.display import panel
from eegtl.decoding.live.outputs import decision_channels, decision_sample
from eegtl.decoding.live.session import Plan, calibration_size
from eegtl.decoding.live.status import Status, status_channels
from eegtl.evaluation.speller import Speller
from tests.decoding.test_live import Lab, person

EVERY, WINDOW = 0.5, 2.0


def noise(n_windows, n_classes, seed=0):
    """Logits of overlapping windows, with a bias and a scale that no user would guess."""
    white = np.random.default_rng(seed).normal(size=(n_windows, n_classes))
    return 0.2 * lfilter(np.ones(4), 1, white, axis=0) + np.arange(n_classes)


def sent(commands, logits):
    return np.array([commands.add(each) for each in softmax(logits, axis=1)])


@pytest.mark.parametrize(("n_classes", "rate"), [(2, 1), (4, 3)])
def test_with_a_gaussian_tail_gaussian_rest_has_the_wanted_rate(n_classes, rate, monkeypatch):
    monkeypatch.setattr(commands_module, "_FREEDOM", 1e6)
    monkeypatch.setattr(Commands, "_present_level", lambda self: self._usual)
    commands = Commands("abcd"[:n_classes], EVERY, WINDOW, rate, rest=1200)
    n_false = np.sum(sent(commands, noise(2408 + 12_000, n_classes)) != IDLE)
    assert 0.65 < n_false / (100 * rate) < 1.5


def test_an_intention_is_sent_and_repeated_after_each_pause():
    commands, logits = Commands(["a", "b", "rest"], EVERY, WINDOW, 0.5, pause=3), noise(200, 3)
    logits[150:170, 0] += 8
    logits[180:, 2] += 8
    answers = sent(commands, logits)
    assert np.flatnonzero(answers != IDLE).tolist() == [150, 157, 164]
    assert set(answers) == {"a", IDLE}


def test_a_lasting_shift_stops_sending_commands_and_causes_none_when_it_ends():
    logits = noise(600, 2)
    logits[200:400, 0] += 3
    commands = np.flatnonzero(sent(Commands("ab", EVERY, WINDOW, 0.5), logits) != IDLE)
    assert np.sum((commands >= 200) & (commands < 230)) >= 4
    assert np.sum(commands >= 260) <= 2


def test_the_rest_counts_only_windows_with_a_decision_and_sends_nothing():
    commands, logits = Commands("ab", EVERY, WINDOW, 1, rest=20), noise(60, 2)
    logits[:8, 0] += 50  # still busy with what went before
    logits[20:30] = np.nan
    assert set(sent(commands, logits[:57])) == {IDLE}
    assert (commands.resting, commands.rest_left) == (True, 0.5)
    sent(commands, logits[57:])
    assert 2 < commands.threshold < 4
    assert sent(commands, np.array([[3.0, 0]] * 2)).tolist().count("a") == 1


def test_a_decoder_that_never_wavers_gives_no_threshold():
    with pytest.raises(EegtlError, match="did not vary"):
        sent(Commands("ab", EVERY, WINDOW, 1), np.zeros((200, 2)))


@pytest.mark.parametrize(
    ("paradigm", "plan", "message"),
    [
        ("mi", Plan(false_commands=1), "needs --every"),
        ("mi", Plan(every=1, false_commands=0), "above 0"),
        ("mi", Plan(every=1, false_commands=60), "cannot be 60 commands"),
        ("mi", Plan(every=1, false_commands=1, rest=3), "at least"),
        ("mi", Plan(items=("a", "b")), "a P300 decoder"),
        ("p300", Plan(items=("a",)), "two or more"),
    ],
)
def test_control_that_cannot_work_is_refused_at_once(paradigm, plan, message):
    with pytest.raises(EegtlError, match=message):
        calibration_size(person(paradigm)[0], plan)


def test_a_session_rests_and_then_sends_the_flicker_that_is_looked_at():
    lab = Lab("ssvep")
    n_rest = round(30 * lab.sfreq)
    # Played more slowly, the same EEG holds none of the flickers.
    rest = resample_poly(lab.signal, 11, 10, axis=1)[:, :n_rest]
    lab.signal = np.hstack([rest, lab.signal])
    lab.times = 900 + np.arange(lab.signal.shape[1]) / lab.sfreq
    lab.kept, lab.markers = np.ones(len(lab.times), bool), []
    decisions = lab.run(every=1.0, cued=False, calibration=0, false_commands=1, rest=20)
    commands = [each for each in decisions if each.command != IDLE]
    assert min(each.time for each in commands) > 900 + 24
    cues = lab.times[n_rest + lab.recording.samples]
    meant = np.array(lab.recording.markers)[np.searchsorted(cues, [c.time for c in commands]) - 1]
    assert len(commands) >= len(cues) / 3
    assert np.mean(meant == [each.command for each in commands]) > 0.7
    channels = decision_channels(lab.decoder.classes, speller=False, commands=True)
    assert channels[-4:] == ("trial", "time", "marker", "command")
    assert decision_sample(commands[0], channels)[-1] == commands[0].command
    assert f"Last command: {commands[-1].command}" in panel(lab.session, "", 0, 80, 40).plain


@pytest.mark.parametrize("n_items", [2, 5])
def test_choices_among_items_are_as_often_right_as_wanted(n_items):
    random, names = np.random.default_rng(0), [f"item {n}" for n in range(n_items)]
    speller, chosen, targets = Speller.of_items(names, 0.9), [], random.integers(n_items, size=200)
    for number, target in enumerate(targets):
        for item in np.tile(np.arange(n_items), 20):
            score = random.normal() + 1.2 * (item == target)
            chosen += speller.add(number, item + 1, 1 / (1 + np.exp(-score)))
    chosen += speller.finish()
    assert (
        np.mean([each.symbol == names[t] for each, t in zip(chosen, targets, strict=True)]) > 0.85
    )
    assert np.mean([each.repetitions for each in chosen]) < 10


def rows_as_items(lab):
    """Keep the flashes of the speller's rows, and return the row that is meant each time."""
    flashes = zip(lab.markers, lab.recording.stimulus, lab.recording.character, strict=True)
    lab.markers, meant = [], {}
    for (sample, time, (label,)), row, character in flashes:
        if row <= 6:
            lab.markers.append((sample, time, [f"{label} item={row} character={character}"]))
            meant |= {character: "abcdef"[row - 1]} if label == "Target" else {}
    lab.decoder.info = replace(lab.decoder.info, grid=())
    return list(meant.values())


def test_a_p300_decoder_without_a_grid_chooses_among_items():
    lab = Lab("p300")
    meant = rows_as_items(lab)
    decisions = lab.run(calibration=60, items=tuple("abcdef"))
    chosen = lab.session.summary().split("on average: ")[1].splitlines()[0].split()
    assert np.sum(np.array(chosen) == meant[2:]) >= 3
    assert decisions[0].marker == lab.markers[60][2][0]
    assert not lab.said


def test_flashes_without_a_grid_are_warned_of():
    lab = Lab("p300")
    rows_as_items(lab)
    lab.markers, lab.times = lab.markers[:12], lab.times[:2000]
    lab.kept = lab.kept[:2000]
    assert lab.run(calibration=0)
    assert lab.has_said("without data.grid no character is spelled")
    markers = ("Target row=1 character=0", "column=2 character=1", "pause")
    run = replace(copy.copy(lab.recording), markers=markers, stimulus=None, character=None)
    settings = DataSettings(source="files", paradigm="p300")
    assert "without data.grid" in with_flashes(run, settings).notes[-1]
    read = with_flashes(run, replace(settings, grid=("AB", "CD", "EF")))
    assert read.markers == ("Target", "(flash)", "pause")
    assert (read.stimulus.tolist(), read.character.tolist()) == ([1, 5, 0], [0, 1, 0])


def test_the_status_tells_what_the_terminal_does():
    lab = Lab()
    lab.signal[2, lab.within(12) :] = -187_500
    lab.kept[lab.within(10) :][:40] = False
    lab.run()
    status, channels = Status(lab.session), status_channels(lab.decoder.info.ch_names)
    first, later = (dict(zip(channels, status.sample(s), strict=True)) for s in (0.1, 7.0))
    assert (first["state"], first["lost_samples"]) == ("decoding", "40")
    assert [first[name] for name in channels[-8:]] == ["ok"] * 2 + ["flat/railed"] + ["ok"] * 5
    assert f"accuracy {first['accuracy']}," in lab.session.accuracy()
    assert sorted(first["notices"].splitlines()) == sorted(lab.said)
    assert (later["state"], later["silent_seconds"], later["notices"]) == ("no_signal", "7.0", "")
