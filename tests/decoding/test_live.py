"""A live session on made-up inlets. test_lsl.py has the real ones."""

import copy
import functools
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest

import eegtl
from eegtl import Decoder, EegtlError
from eegtl.data.settings import resolve_settings
from eegtl.data.sources.simulated import simulate_recording
from eegtl.decoding.live import outputs
from eegtl.decoding.live.display import panel
from eegtl.decoding.live.outputs import DecisionTable, Saver, decision_channels, decision_sample
from eegtl.decoding.live.session import Plan, Session, calibration_size
from eegtl.decoding.live.source import Chunk, Interruption, Source, read_layout
from eegtl.decoding.recording import decode_recording
from eegtl.decoding.stream import Decision
from eegtl.evaluation.tables import read_table
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, simulated

SETTINGS = {"mi": {"n_trials": 20}, "ssvep": {"n_trials": 18}, "p300": {"n_trials": 360}}
PIPELINES = {"mi": "ea_tangent_windows", "ssvep": "recommended", "p300": "recommended"}


@functools.cache
def person(paradigm):
    """Return a decoder, and a newcomer's recording and trials."""
    settings = {"paradigm": paradigm, "causal": True, "n_subjects": 4, **SETTINGS[paradigm]}
    *sources, target = simulated(**settings)
    method = make_pipeline(PIPELINES[paradigm], paradigm).method
    recording = simulate_recording(resolve_settings({"source": "simulated", **settings}), 4, 1)
    return Decoder.fit(PIPELINES[paradigm], method, sources, calibration=6), recording, target


class Lab:
    """An amplifier and a stimulus program, whose signal, times and markers a test may spoil."""

    def __init__(self, paradigm="mi"):
        self._fitted, recording, self.trials = person(paradigm)
        self.decoder, self.recording = copy.deepcopy(self._fitted), recording
        self.signal, self.sfreq = recording.signal.copy(), recording.sfreq
        self.times = 900 + np.arange(self.signal.shape[1]) / self.sfreq
        self.kept = np.ones(len(self.times), bool)
        self.source = Source(
            name="amp", n_chans=len(self.signal), sfreq=self.sfreq, ch_names=recording.ch_names
        )
        # When each is sent, its timestamp, and its values.
        pairs = zip(recording.samples, recording.markers, strict=True)
        self.markers = [(sample, self.times[sample], [marker]) for sample, marker in pairs]
        self.interrupted, self.drift = None, 0.0

    def within(self, trial):
        return self.recording.samples[trial] + round(1.5 * self.sfreq)

    def expected(self, calibration=6):
        return decode_recording(copy.deepcopy(self._fitted), self.trials, calibration)

    def run(self, unit=None, **options):
        self.decisions, self.said, plan = [], [], Plan(**options)
        layout = read_layout(self.source, self.decoder.info, unit=unit)
        size = calibration_size(self.decoder, plan)
        self.session = Session(self.decoder, layout, plan, size, self._publish, self.said.append)
        for start in range(0, len(self.times), 50):
            for sent, time, values in self.markers:
                if start <= sent < start + 50:
                    self.session.take_markers(Chunk([values], np.array([time])))
            if self.interrupted is not None and start <= self.interrupted < start + 50:
                self.session.take_signal(Interruption("gone"))
            if len(part := start + np.flatnonzero(self.kept[start : start + 50])):
                self.session.take_signal(
                    Chunk(self.signal[:, part].T, self.times[part], self.drift)
                )
        return self.decisions

    def _publish(self, decision):
        self.decisions.append(decision)
        return 0.0

    def assert_as_in_a_file(self, calibration=6, atol=1e-4):
        table = self.expected(calibration).table
        assert [each.trial for each in self.decisions] == table["trial"].tolist()
        probabilities = [each.probabilities for each in self.decisions]
        np.testing.assert_allclose(probabilities, table.filter(like="p_"), atol=atol)

    def undecided(self):
        assert [each.trial for each in self.decisions] == list(range(6, 20))
        return [each.trial for each in self.decisions if each.prediction is None]

    def has_said(self, text):
        return any(text in message for message in self.said)


@pytest.mark.parametrize("paradigm", SETTINGS)
def test_the_table_is_that_of_predict(paradigm, tmp_path):
    lab = Lab(paradigm)
    if paradigm == "p300":
        lab.trials = replace(lab.trials, stimulus=None, character=None)
    columns = {"labelled": True, "loud": lab.decoder.flags_loud_trials}
    with DecisionTable(tmp_path / "live.csv", lab.decoder.classes, **columns) as table:
        for decision in lab.run():
            table.add(decision)
        written = read_table(tmp_path / "live.csv")
    expected = lab.expected()
    assert list(written) == [*expected.table, "time", "marker"]
    marked = [lab.markers[trial] for trial in written["trial"]]
    np.testing.assert_allclose(written["time"], [time for _, time, _ in marked], atol=1e-3)
    assert written["marker"].astype(str).tolist() == [values[0] for _, _, values in marked]
    for column in ("trial", "prediction", "label"):
        assert written[column].tolist() == expected.table[column].tolist()
    lab.assert_as_in_a_file()
    assert lab.session.accuracy() in expected.summary.splitlines()
    assert not lab.said


@pytest.mark.parametrize("form", ["rows", "stimuli", "channels", "unlabelled"])
def test_a_speller_gives_each_character_when_it_is_decided(form):
    lab = Lab("p300")
    flashes = zip(lab.markers, lab.recording.stimulus, lab.recording.character, strict=True)
    for (_, _, values), stimulus, character in flashes:
        line = f"row={stimulus}" if stimulus <= 6 else f"column={stimulus - 6}"
        values[:] = {
            "rows": [f"{values[0]} {line} character={character}"],
            "stimuli": [f"{values[0]},character={character},stimulus={stimulus}"],
            "channels": [values[0], float(stimulus), float(character)],
            "unlabelled": [f"{values[0] * int(character < 2)} {line} character={character}"],
        }[form]
    lab.markers.append((9, 900.1, ["Target row=7 character=0"]))
    decisions = lab.run(calibration=130, speller_accuracy=0.6)
    lab.assert_as_in_a_file(130)
    assert lab.has_said("A flash has row=1 to 6")
    in_file = decode_recording(copy.deepcopy(person("p300")[0]), lab.trials, 130, 0.6).summary
    assert in_file.splitlines()[-1] in lab.session.summary()
    decoder = copy.deepcopy(person("p300")[0]).calibrate(lab.trials[: decisions[0].trial])
    at_once = decoder.spell(lab.trials[decisions[0].trial :], accuracy=0.6)
    assert [(each.symbol, each.repetitions) for each in at_once] == [
        (each.symbol, each.repetitions) for each in lab.session.spelled
    ]
    with pytest.raises(EegtlError, match="each trial's stimulus"):
        decoder.spell(lab.trials.X)
    sure = [(d, each) for d in decisions for each in d.spelled if each.repetitions < 5]
    assert sure
    channels = decision_channels(decoder.classes, speller=True, commands=False)
    assert channels[3:] == ("trial", "character", "time", "marker")
    for decision, spelled in sure:
        assert decision.trial == 60 * spelled.character + 12 * spelled.repetitions - 1
        assert decision_sample(decision, channels)[4] == spelled.symbol


@pytest.mark.parametrize(
    ("stated", "flag", "scale"),
    [
        ("volts", None, 1e-6),
        ("-3", None, 1e-3),
        ("", None, 1e-6),
        ("V", None, 1),
        ("V", "mV", 1e-3),
    ],
)
def test_any_unit_decodes_alike(stated, flag, scale):
    lab = Lab("ssvep")
    lab.signal *= scale
    lab.source = replace(lab.source, units=(stated,) * len(lab.signal))
    lab.run(unit=flag)
    lab.assert_as_in_a_file()
    assert 1 < np.std(lab.session.stream.latest(2)) < 100


def test_numbers_and_unknown_classes_start_trials():
    lab = Lab()
    lab.decoder.info = replace(lab.decoder.info, events={"1": "left_hand", "2": "right_hand"})
    for number, (_, _, values) in enumerate(lab.markers):
        values[0] = np.float32(9 if number >= 15 else 1 + (values[0] == "right_hand"))
    assert [each.label is None for each in lab.run(unlabelled_marker="9")] == [0] * 9 + [1] * 5
    lab.assert_as_in_a_file()


def test_jittered_timestamps_and_a_drifting_clock_move_no_trial():
    lab = Lab()
    lab.drift = 0.3
    lab.times = lab.times - 0.3 + np.random.default_rng(0).normal(0, 0.005, len(lab.times))
    lab.run()
    lab.assert_as_in_a_file()
    assert not lab.said


@pytest.mark.parametrize("n_lost", [1, 40])
def test_lost_samples_void_their_trial_and_shift_no_other(n_lost):
    lab = Lab()
    lab.kept[lab.within(10) :][:n_lost] = False
    decisions = lab.run()
    assert lab.undecided() == [10]
    assert [each.sample for each in decisions] == lab.recording.samples[6:].tolist()
    assert lab.has_said("Samples were lost")
    assert f"{n_lost} samples were lost" in lab.session.summary()


def test_late_early_and_repeated_markers_count_once_and_in_their_place():
    lab = Lab()
    sent = [(sample + 1000, time, values) for sample, time, values in lab.markers[:15]]
    sent += [(0, time, values) for _, time, values in lab.markers[15:]]
    sent += [(at + 1000, time + 0.05, values) for at, time, values in lab.markers[:15:2]]
    lab.markers = [*sent, (3000, *lab.markers[1][1:])]
    lab.run()
    assert sorted(each.sample for each in lab.decisions) == lab.recording.samples[6:].tolist()
    assert lab.has_said("came twice")


@pytest.mark.parametrize(("shift", "message"), [(-800, "before the signal"), (1e9, "far ahead")])
def test_markers_on_another_clock_are_named(shift, message):
    lab = Lab()
    lab.markers = [(sample, time + shift, values) for sample, time, values in lab.markers]
    assert not lab.run(calibration=0)
    assert lab.has_said(message)


@pytest.mark.parametrize("announced", [True, False])
def test_an_amplifier_drops_out_and_returns_at_another_level(announced):
    lab = Lab()
    gone, back = lab.within(9), lab.recording.samples[12]
    lab.kept[gone:back], lab.interrupted = False, gone + 100 if announced else None
    lab.signal[:, back:] += 20_000
    lab.run()
    assert lab.undecided() == [9, 10, 11]
    lab.trials = replace(lab.trials, X=lab.trials.X.copy())
    lab.trials.X[9:12] = np.nan
    with pytest.warns(UserWarning, match="no decision"):
        lab.assert_as_in_a_file(atol=0.01)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0])
def test_nan_and_rows_of_zeros_void_their_trial(value):
    lab = Lab()
    lab.signal[:, lab.within(8) :][:, :20] = value
    lab.run()
    assert lab.undecided() == [8]
    assert lab.has_said("no decision")


def test_a_channel_that_rails_is_estimated_and_shown():
    lab = Lab()
    lab.signal[2, lab.within(12) :] = -187_500
    name = lab.recording.ch_names[2]
    assert [each.estimated for each in lab.run()] == [()] * 6 + [(name,)] * 8
    assert lab.undecided() == []
    shown = panel(lab.session, "amp", 0, 80, 24).plain
    assert f"{name} flat/railed" in shown
    assert shown.count("µV") == 7
    assert "(8 times) Channel(s)" in shown
    assert "No signal for 9 s" in panel(lab.session, "amp", 9, 80, 24).plain


def test_decisions_that_come_late_are_named():
    lab = Lab()
    lab.times -= 2000  # they are published at time 0
    lab.markers = [(sample, time - 2000, values) for sample, time, values in lab.markers]
    lab.run()
    assert lab.has_said("over 3 s late")


def test_a_streams_words_stay_text(tmp_path):
    lab = Lab()
    lab.markers.append((0, 900.0, ["\x1b[2J[bold]=x"]))
    lab.run()
    shown = panel(lab.session, "[red]\x1b]0;amp\x07", 0, 200, 50).plain
    assert "[red]\\x1b]0;amp\\x07" in shown
    assert "\\x1b[2J[bold]=x' starts no trial" in shown
    assert "\x1b" not in shown + str(replace(lab.source, name="\x1b", kind="\x1b", host="\x1b"))
    with DecisionTable(tmp_path / "p.csv", ["=a", "b,"], labelled=True) as table:
        table.add(Decision(0, "=m", "=a", np.array([1.0, 0]), label="b,"))
    assert (tmp_path / "p.csv").read_text().splitlines()[1] == "0,'=a,1.0,0.0,\"b,\",,'=m"


@dataclass(kw_only=True, eq=False)
class Counting(eegtl.Method):
    """Answers with the number of trials that it has adapted to."""

    target_access = eegtl.Access.STREAM_UNLABELLED

    def fit(self, sources, workspace):
        pass

    def calibrate(self, trials):
        self.seen_ = trials.onset.tolist() if len(trials) else []

    def predict_proba(self, trials):
        self.seen_ += trials.onset.tolist()
        return np.array([[len(self.seen_) / 1000, 1 - len(self.seen_) / 1000]])


@pytest.mark.parametrize("calibration", [0, 3])
def test_overlapping_windows_count_once_in_the_adaptation(calibration):
    lab = Lab()
    lab.decoder.method, lab.markers = Counting(), []
    decisions = lab.run(every=0.25, cued=False, calibration=calibration)
    length, step = lab.decoder.n_times, lab.sfreq / 4
    assert lab.decoder.method.seen_ == list(range(0, len(lab.times) - length + 1, length))
    first = max(round((calibration - 1) * length / step) + 1, 0)
    assert [d.trial for d in decisions] == list(
        range(first, int((len(lab.times) - length) / step) + 1)
    )


def test_a_continuous_window_is_decoded_as_a_trial_there_would_be():
    lab = Lab("ssvep")
    lab.decoder.method = make_pipeline("flicker_filters", "ssvep").method  # it does not adapt
    lab.decoder.method.fit([lab.trials], Workspace())
    decisions = lab.run(every=0.25)
    labelled = [each for each in decisions if each.label]
    assert [each.label for each in labelled] == lab.expected().table["label"].tolist()
    stream = lab.decoder.stream()
    alone = stream.push(lab.signal, [(each.sample, None) for each in labelled])
    np.testing.assert_allclose(
        [each.probabilities for each in labelled], [each.probabilities for each in alone], atol=1e-5
    )


def test_memory_stays_flat():
    lab, sizes = Lab(), []
    lab.run(every=2.0, calibration=0)
    session, times = lab.session, lab.times
    for _ in range(8):
        times = times + len(times) / lab.sfreq
        for part in np.array_split(np.arange(len(times)), 60):
            session.take_markers(Chunk([[f"m{times[part[0]]}"], ["left_hand"]], times[part[:2]]))
            session.take_signal(Chunk(lab.signal[:, part].T, times[part]))
        sizes.append(len(pickle.dumps([session.stream, session.timeline, session.notices])))
    assert sizes[-1] < sizes[4] + 1000


@pytest.mark.parametrize(
    ("paradigm", "plan", "message"),
    [
        ("mi", Plan(cued=False), "Give --markers"),
        ("mi", Plan(every=0), "above 0"),
        ("mi", Plan(calibration=-1), "from 0 up"),
        ("p300", Plan(every=1), "needs markers"),
        ("ssvep", Plan(cued=False, every=1, calibration=4), "give --markers"),
    ],
)
def test_a_plan_that_cannot_work_is_refused_at_once(paradigm, plan, message):
    with pytest.raises(EegtlError, match=message):
        calibration_size(person(paradigm)[0], plan)


def test_the_default_calibration_suits_the_decoder():
    adaptive = person("mi")[0]
    fixed = Decoder.fit("ea", make_pipeline("ea_tangent").method, simulated(causal=True))
    continuous = Plan(cued=False, every=1)
    assert [calibration_size(adaptive, plan) for plan in (Plan(), continuous)] == [6, 0]
    assert calibration_size(copy.deepcopy(adaptive).calibrate(person("mi")[2]), Plan()) == 0
    assert calibration_size(replace(fixed, calibration=8), continuous) == 8
    with pytest.raises(EegtlError, match="give --calibration N"):
        calibration_size(replace(fixed, calibration=0.5), Plan())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"numeric": False}, "sends text"),
        ({"sfreq": 0}, "give --sfreq"),
        ({"ch_names": (), "n_chans": 9}, "does not name its 9 channels"),
        ({"ch_names": tuple("abcdefgh")}, "Missing channels"),
    ],
)
def test_a_stream_that_does_not_fit_is_refused(change, message):
    lab = Lab()
    with pytest.raises(EegtlError, match=message):
        read_layout(replace(lab.source, **change), lab.decoder.info)


def test_flags_stand_in_for_what_a_stream_leaves_out():
    info, bare = person("mi")[0].info, Source(name="amp", n_chans=8)
    with pytest.warns(UserWarning, match="taken to be the decoder's"):
        assert read_layout(bare, info, sfreq=500).ch_names == info.ch_names
    assert read_layout(bare, info, info.ch_names[::-1], 500).ch_names == info.ch_names[::-1]
    with pytest.raises(EegtlError, match="several channels called"):
        read_layout(bare, info, (*info.ch_names[:7], info.ch_names[0]), 500)


def test_a_table_is_added_to_and_no_other_file_is(tmp_path):
    path, decision = tmp_path / "p.csv", Decision(0, None, None, np.full(2, np.nan), trial=5)
    for _ in range(2):
        with DecisionTable(path, "ab", labelled=False) as table:
            table.add(decision)
        path.write_text(path.read_text().rstrip())
    assert path.read_text() == "trial,prediction,p_a,p_b,time,marker\n5,,,,,\n5,,,,,"
    path.write_text("trial,prediction,p_a,p_b\n")
    with DecisionTable(path, "ab", labelled=False) as table:
        table.add(decision)
    assert path.read_text() == "trial,prediction,p_a,p_b\n5,,,\n"
    with pytest.raises(EegtlError, match="holds something else"):
        DecisionTable(path, "ac", labelled=False)


def test_the_decoder_is_saved_at_intervals(tmp_path):
    lab = Lab()
    decoder, saver, kept = lab.decoder.calibrate(lab.trials[:6]), Saver(tmp_path), []
    for now in (0, 1, outputs.SAVE_SECONDS):
        saver.keep(decoder, now)
        decoder.predict(lab.trials[6:7])
        saver._worker.submit(int).result()
        kept.append(eegtl.load(tmp_path).method.members["tangent"].running_.weight_)
    assert kept == [6, 6, 8]
    with pytest.raises(EegtlError, match="not a folder"):
        Saver(tmp_path / "decoder.json" / "mine")
