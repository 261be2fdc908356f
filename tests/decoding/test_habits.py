"""Each habit of real senders, played into a session without LSL, gives the clean decisions."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import eegtl
from eegtl import EegtlError
from eegtl.cli.main import main
from eegtl.decoding.live.broadcast import broadcast_of
from eegtl.decoding.live.habits import HABITS, with_habits
from eegtl.decoding.live.markers import MarkerFormat
from eegtl.decoding.live.session import Plan, Session, calibration_size
from eegtl.decoding.live.source import Source, choose, read_layout
from eegtl.decoding.recording import decode_recording
from eegtl.evaluation.tables import read_table
from tests.decoding.test_live import Lab, person


def play(paradigm, habits=(), sfreq=None, make_recorder=None, prompter=None, change=None, **plan):
    """Return the session, its decisions and its notices."""
    fitted, recording, _ = person(paradigm)
    broadcast = with_habits(broadcast_of([recording], "amp"), habits)
    broadcast = change(broadcast) if change else broadcast
    decoder, decisions, said = copy.deepcopy(fitted), [], []
    plan = Plan(events={code: name for name, code in broadcast.codes.items()} or None, **plan)
    feeds = [*broadcast.others, broadcast.eeg]
    source = feeds[choose("amp", [feed.source for feed in feeds], signal=True)].source
    layout = read_layout(source, decoder.info, sfreq=sfreq)
    if layout.trigger_channels:
        layout = replace(layout, trigger=layout.trigger_channels[0])
    markers = broadcast.markers and broadcast.markers.source
    session = Session(
        *(decoder, layout, plan, calibration_size(decoder, plan)),
        publish=lambda decision: decisions.append(decision) or 0.0,
        notify=said.append,
        marker_format=MarkerFormat.of(markers, None, paradigm == "p300"),
        recorder=make_recorder and make_recorder(layout),
        prompter=prompter,
    )
    broadcast.play_into(session, tick=0.3)
    return session, decisions, said


@pytest.mark.parametrize(
    ("paradigm", "habits"),
    [
        *(("mi", [habit]) for habit in HABITS),
        ("p300", ["bursts=9", "marker-channels"]),
        ("p300", ["bursts=25", "scaled", "trigger-channel"]),
    ],
    ids=str,
)
def test_a_habit_changes_no_decision(paradigm, habits):
    fitted, recording, trials = person(paradigm)
    wrong_rate = habits == ["wrong-rate"]
    _, decisions, said = play(paradigm, habits, recording.sfreq if wrong_rate else None)
    trials = replace(trials, stimulus=None, character=None)
    expected = decode_recording(copy.deepcopy(fitted), trials, 6).table
    assert [each.trial for each in decisions] == expected["trial"].tolist()
    assert [each.label for each in decisions] == expected["label"].tolist()
    assert np.mean([each.prediction for each in decisions] == expected["prediction"]) >= 0.95
    errors = [each.sample for each in decisions] - recording.samples[6:]
    assert np.abs(errors).max() <= 1
    if not errors.any():
        probabilities = [each.probabilities for each in decisions]
        np.testing.assert_allclose(probabilities, expected.filter(like="p_"), atol=0.02)
    assert not [notice for notice in said if "changed their pace" not in notice]


def test_a_wrong_rate_is_named_and_loses_no_trial():
    _, decisions, said = play("mi", ["wrong-rate"])
    assert [each.trial for each in decisions if each.prediction] == list(range(6, 20))
    assert [f"give --sfreq {person('mi')[1].sfreq:g}." in notice for notice in said] == [True]


def test_scaled_integers_come_out_in_microvolts():
    sessions = (play("mi", habits, calibration=20)[0] for habits in ([], ["scaled=0.5"]))
    np.testing.assert_allclose(*(each.filtered(2) for each in sessions), atol=0.5)


@pytest.mark.parametrize(
    ("habit", "message"),
    [("burst", "Did you mean 'bursts'"), ("bursts=x", "from 1 to"), ("shared-name=2", "no amount")],
)
def test_a_habit_that_does_not_exist_is_refused(habit, message):
    with pytest.raises(EegtlError, match=message):
        with_habits(broadcast_of([person("mi")[1]], "amp"), [habit])


def test_streams_of_one_name_are_told_apart_by_their_types():
    muse = Source(name="Muse", source_id="m1", n_chans=3, sfreq=52)
    sources = [replace(muse, kind=kind) for kind in ("ACC", "EEG", "PPG", "Markers")]
    assert choose("Muse", sources, signal=True) == choose("m1", sources, signal=True) == 1
    assert choose("Muse", sources, signal=False) == 3
    assert choose("Muse/PPG", sources, signal=True) == 2
    assert choose("Mus", sources, signal=True) is None
    with pytest.raises(EegtlError, match=r"2 streams are called 'Muse'.*NAME/TYPE"):
        choose("Muse", sources[::2], signal=True)


@pytest.mark.parametrize(
    ("names", "column", "values", "marker"),
    [
        (("MarkerTime", "MarkerValue", "CurrentTime"), None, [12.0, 2.0, 12.0], "2"),
        ((), None, [1.7e9, 2.0, 1.7e9], "2"),
        ((), None, [912.25, 6.66, 912.26], "6.66"),
        ((), None, ["left", "trial 3"], "left"),
        (("block", "cue"), "cue", [1, 2], "2"),
        ((), "2", [1, 2], "2"),
        ((), None, [1.0, 7.0, 0.0], "1 stimulus=7 character=0"),
    ],
)
def test_the_marker_is_found_among_several_channels(names, column, values, marker):
    source = Source(name="cues", n_chans=len(values), ch_names=names)
    assert MarkerFormat.of(source, column, flashes=True).text(values) == marker


def test_events_replace_the_markers_of_the_training_data():
    lab = Lab()
    lab.decoder.info = replace(lab.decoder.info, events={"1": "left_hand", "2": "right_hand"})
    for _, _, values in lab.markers:
        values[0] = 1 if values[0] == "right_hand" else 2
    decisions = lab.run(events={1: "right", 2: "Left_Hand"})
    assert [each.label for each in decisions] == lab.expected().table["label"].tolist()
    assert lab.decoder.info.events["1"] == "left_hand"
    with pytest.raises(EegtlError, match="Unknown class 'feet'"):
        lab.run(events={1: "feet"})


def test_predict_maps_markers_and_says_how_it_calibrated(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    person("mi")[0].save("decoder")
    raw = eegtl.simulated_raw(n_trials=10)
    labels = list(raw.annotations.description)
    raw.annotations.rename({"left_hand": "769", "right_hand": "770"})
    raw.save("new_raw.fif", verbose="error")
    common = ["new_raw.fif", "data.events={769:left,770:right}", "--out", "p.csv"]
    assert main(["predict", "decoder", *common, "--save", "mine"]) == 0
    assert read_table(tmp_path / "p.csv")["label"].tolist() == labels[6:]
    assert "--calibration 0 decodes them all" in capsys.readouterr().out
    assert main(["predict", "decoder", *common, "--calibration", "0"]) == 0
    assert "without calibration, decoded 10" in capsys.readouterr().out
    assert main(["predict", "mine", *common]) == 0
    assert "calibrated earlier, decoded 10" in capsys.readouterr().out
