"""Continuous recordings in XDF, BCI2000, Neuroscan, MATLAB and NumPy files."""

import contextlib
import struct
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import savemat

from eegtl.data.files.read import read_recording
from eegtl.data.settings import DataSettings
from eegtl.errors import EegtlError

SIGNAL = np.random.default_rng(0).normal(0, 10, (3, 2000)).round(1)
CUES, CODES = np.array([100, 500, 900, 1300]), np.array([1, 2, 1, 2])
TRIGGER = np.zeros(2000, int)
TRIGGER[CUES[:, None] + np.arange(5)] = CODES[:, None]
KEYS = {"window": [0, 1], "band": None, "events": {1: "left_hand", 2: "right_hand"}}


def assert_trials(dataset, kept=slice(None), atol=1e-4):
    (trials,) = dataset
    expected = np.stack([SIGNAL[:, cue : cue + 100] for cue in CUES[kept]])
    np.testing.assert_allclose(trials.X, expected, atol=atol)
    assert trials.y.tolist() == (CODES[kept] - 1).tolist()


def xdf_stream(number, name, kind, rate, stamps, rows, offset=0.0, desc=""):
    def chunk(tag, content):
        return struct.pack("<BIHI", 4, len(content) + 6, tag, number) + content

    text = isinstance(rows[0][0], str)
    header = (
        f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{rate}</nominal_srate>"
        f"<channel_count>{len(rows[0])}</channel_count>"
        f"<channel_format>{'string' if text else 'double64'}</channel_format>"
        f"<desc>{desc}</desc></info>"
    )
    samples = b"".join(
        struct.pack("<Bd", 8, stamp - offset)
        + (bytes([1, len(row[0])]) + row[0].encode() if text else np.asarray(row, "<f8").tobytes())
        for stamp, row in zip(stamps, rows, strict=True)
    )
    offsets = (chunk(4, struct.pack("<dd", t - offset, offset)) for t in range(1000, 1025, 5))
    return b"".join(
        [chunk(2, header.encode()), chunk(3, struct.pack("<BI", 4, len(rows)) + samples), *offsets]
    )


def test_xdf_with_clock_offsets_a_loss_and_several_streams(tmp_path, load, caplog):
    kept = np.delete(np.arange(2000), np.s_[520:540])
    stamps = 1000 + kept / 100 + np.random.default_rng(0).normal(0, 5e-4, len(kept))
    streams = [
        xdf_stream(1, "motion", "Accelerometer", 50, stamps[::2], SIGNAL.T[kept[::2]]),
        xdf_stream(2, "amp", "EEG", 100, stamps, SIGNAL.T[kept], offset=-37.5),
        xdf_stream(3, "keys", "Markers", 0, [1003], [["space"]]),
        xdf_stream(4, "cues", "Markers", 0, 1000 + CUES / 100, [[str(c)] for c in CODES], 400.0),
    ]
    (tmp_path / "S1.xdf").write_bytes(b"XDF:" + b"".join(streams))
    assert_trials(load(pattern="S{subject}.xdf", **KEYS), kept=[0, 2, 3])
    assert "samples are missing: 1 gap(s)" in caplog.text

    streams.append(xdf_stream(5, "partner", "EEG", 100, stamps, -SIGNAL.T[kept]))
    (tmp_path / "S1.xdf").write_bytes(b"XDF:" + b"".join(streams))
    with pytest.raises(EegtlError, match=r"amp \(EEG\).*partner \(EEG\)\. Name it in data.stream"):
        load(pattern="S{subject}.xdf", **KEYS)
    assert_trials(load(pattern="S{subject}.xdf", stream="amp", **KEYS), kept=[0, 2, 3])


def test_xdf_with_scaled_integers_and_a_sensor_of_the_same_name(tmp_path, load):
    def write(factor):
        channel = (
            f"<channel><unit>microvolts</unit><scaling_factor>{factor}</scaling_factor></channel>"
        )
        desc, stamps = f"<channels>{channel * len(SIGNAL)}</channels>", 1000 + np.arange(2000) / 100
        eeg = xdf_stream(1, "amp", "EEG", 100, stamps, SIGNAL.T * 10, desc=desc)
        motion = xdf_stream(2, "amp", "ACC", 50, stamps[::2], SIGNAL.T[::2])
        cues = xdf_stream(3, "cues", "Markers", 0, 1000 + CUES / 100, [[str(c)] for c in CODES])
        (tmp_path / "S1.xdf").write_bytes(b"XDF:" + eeg + motion + cues)

    write("0.1")
    assert_trials(load(pattern="S{subject}.xdf", stream="amp", **KEYS))
    write("a tenth")
    with pytest.raises(EegtlError, match=r"scaling_factor of channel .* cannot be 'a tenth'"):
        load(pattern="S{subject}.xdf", **KEYS)


def test_xdf_markers_go_by_the_stamps_whatever_the_stated_rates(tmp_path, load, caplog):
    eeg = xdf_stream(1, "amp", "EEG", 200, 1000 + np.arange(2000) / 100, SIGNAL.T)
    cues = xdf_stream(2, "cues", "Markers", 50, 1000 + CUES / 100, [["1"], ["1"], ["2"], ["2"]])
    (tmp_path / "S1.xdf").write_bytes(b"XDF:" + eeg + cues)
    assert load(pattern="S{subject}.xdf", **KEYS)[0].onset.tolist() == CUES.tolist()
    assert "its clock gives 100 Hz" in caplog.text


def test_bci2000_with_gains_offsets_names_and_packed_states(tmp_path, load):
    header = (
        "BCI2000V= 1.1 HeaderLen= 500 SourceCh= 3 StatevectorLen= 3 DataFormat= float32\r\n"
        "[ State Vector Definition ]\r\nRunning 1 0 0 0\r\nStimulusCode 16 0 0 1\r\n"
        "StimulusType 1 0 2 1\r\n[ Parameter Definition ]\r\n"
        "Source float SamplingRate= 100Hz 256Hz 0 % // rate\r\n"
        "Source list ChannelNames= 3 C3 EEG%20Cz C4 % % %\r\n"
        "Source floatlist SourceChGain= 3 0.5 2muV 1e-4mV 1 % %\r\n"
        "Source floatlist SourceChOffset= { a b c } 0 100 -7 0 % %\r\n"
    )
    frames = np.zeros(2000, [("signal", "<f4", 3), ("states", "u1", 3)])
    frames["signal"] = SIGNAL.T / [0.5, 2, 0.1] + [0, 100, -7]
    frames["states"][:, 0], frames["states"][:, 2] = 1 + 2 * TRIGGER, 2 * (TRIGGER == 2)
    content = header.encode().ljust(500) + frames.tobytes()
    (tmp_path / "S1.dat").write_bytes(content)
    assert_trials(load(pattern="S{subject}.dat", **KEYS))
    dataset = load(pattern="S{subject}.dat", paradigm="p300", **KEYS | {"events": None})
    assert_trials(dataset)
    assert dataset[0].info.ch_names == ("C3", "Cz", "C4")
    (tmp_path / "S1.dat").write_bytes(content[:-1])
    with pytest.raises(EegtlError, match="truncated"):
        load(pattern="S{subject}.dat", **KEYS)


@pytest.mark.parametrize("stated_length", [0, 123])
def test_neuroscan_with_32_bit_samples(tmp_path, load, stated_length):
    case = Path(__file__).parent / "cases" / "neuroscan_cnt_without_length" / "S1.cnt"
    short, start = case.read_bytes(), 900 + 3 * 75
    (end,) = struct.unpack_from("<i", short, 886)
    header, events = bytearray(short[:start]), bytearray(short[end:])
    struct.pack_into("<i", header, 864, stated_length)
    struct.pack_into("<i", header, 886, 2 * end - start)
    for position in range(9 + 4, len(events), (len(events) - 9) // 4):
        (offset,) = struct.unpack_from("<i", events, position)
        struct.pack_into("<i", events, position, 2 * offset - start)
    samples = np.frombuffer(short[start:end], "<i2").astype("<i4")
    (tmp_path / "S1.cnt").write_bytes(header + samples.tobytes() + events)
    (tmp_path / "S2.cnt").write_bytes(short)
    wide, narrow = load(pattern="S{subject}.cnt", **KEYS | {"window": [0, 0.5]})
    np.testing.assert_array_equal(wide.X, narrow.X)


def test_a_missing_package_is_not_called_damage(tmp_path, load, monkeypatch):
    def lacking(*_):
        raise ImportError("No module named 'antio'")

    monkeypatch.setattr(mne.io, "read_raw_ant", lacking)
    (tmp_path / "S1.cnt").write_bytes(b"RIFF" + bytes(100))
    with pytest.raises(EegtlError, match=r"needs a package that is missing .*antio"):
        load(pattern="S{subject}.cnt")


@pytest.mark.parametrize(
    ("ending", "stored", "keys"),
    [
        (".npz", {"X": SIGNAL, "y": TRIGGER}, {}),
        (".npz", {"data": SIGNAL.T, "events": np.c_[CUES, 0 * CUES, CODES]}, {}),
        (".npz", {"X": SIGNAL, "onsets": CUES / 100, "labels": CODES}, {}),
        (".npz", {"X": SIGNAL, "at": CUES, "y": CODES}, {"variables": {"events": "at"}}),
        (".mat", {"cnt": SIGNAL.T, "mrk": {"pos": CUES + 1, "y": np.eye(2)[CODES - 1].T}}, {}),
        (".mat", {"EEG": {"data": SIGNAL, "event": {"latency": CUES + 1, "type": CODES}}}, {}),
        (".mat", {"y": SIGNAL.T, "trig": TRIGGER[:, None]}, {}),
        (".mat", {"cnt": SIGNAL.T, "mrk": {"pos": CUES + 1, "y": CODES}}, {}),
        (
            ".mat",
            {"X": np.vstack([np.arange(2000), SIGNAL, TRIGGER])},
            {"columns": {2: "C3", 3: "Cz", 4: "C4", 5: "marker"}},
        ),
    ],
)
def test_continuous_arrays(tmp_path, load, ending, stored, keys):
    path, stored = tmp_path / f"S1{ending}", stored | {"fs": 100}
    np.savez(path, **stored) if ending == ".npz" else savemat(path, stored)
    assert_trials(load(pattern="S{subject}" + ending, **KEYS, **keys))


@pytest.mark.parametrize("as_cells", [True, False])
def test_bnci_runs_are_one_session(tmp_path, load, as_cells):
    classes = np.array(["left hand", "right hand"], dtype=object)
    runs = [
        (SIGNAL.T[:300] * 2, [], [], 100, classes),
        (SIGNAL.T[:800], CUES[:2] + 1, CODES[:2], 100, classes),
        (SIGNAL.T[800:], CUES[2:] - 799, CODES[2:], 100, classes),
    ]
    fields = ("X", "trial", "y", "fs", "classes")
    cells = np.array([dict(zip(fields, run, strict=True)) for run in runs])
    structs = np.array(runs, dtype=[(field, object) for field in fields])
    savemat(tmp_path / "S1.mat", {"data": cells if as_cells else structs})
    assert_trials(load(pattern="S{subject}.mat", **KEYS))
    assert_trials(load(pattern="S{subject}.mat", **KEYS | {"events": None}))


def test_one_file_per_class(tmp_path, load, caplog):
    for label, sign in (("left", 1), ("right_hand", -1)):
        np.savez(tmp_path / f"S1_{label}.npz", X=sign * SIGNAL[:, :450], fs=100)
    (trials,) = load(pattern="S{subject}_{label}.npz", window=[0, 1], band=None)
    assert (trials.info.classes, trials.y.tolist()) == (
        ("left_hand", "right_hand"),
        [0] * 4 + [1] * 4,
    )
    np.testing.assert_allclose(np.hstack(trials.X[4:]), -SIGNAL[:, :400], atol=1e-4)
    assert "not independent trials" in caplog.text


def test_stretches_annotated_as_bad_stay_out_on_request(tmp_path, load):
    raw = mne.io.RawArray(SIGNAL * 1e-6, mne.create_info(3, 100, "eeg"), first_samp=50)
    raw.set_annotations(mne.Annotations([*CUES / 100, 5.9], [0] * 4 + [3.1], [*CODES, "BAD_move"]))
    raw.save(tmp_path / "S1_raw.fif")
    keys = {"pattern": "S{subject}_raw.fif", **KEYS}
    assert_trials(load(**keys))
    assert_trials(load(**keys, reject_by_annotation=True), kept=[0, 2, 3])
    rows = [f"{cue / 100},0,{code}" for cue, code in zip(CUES, CODES, strict=True)]
    (tmp_path / "S1_events.csv").write_text("\n".join(["onset,duration,value", *rows, "0,1.5,bad"]))
    assert_trials(load(**keys, reject_by_annotation=True), kept=[2, 3])


@pytest.mark.parametrize(
    "case", ["bci2000_dat", "bdf_status_scaled_like_eeg", "neuroscan_cnt_without_length"]
)
def test_any_header_gives_a_result_or_a_clear_error(tmp_path, case):
    (sound,) = (Path(__file__).parent / "cases" / case).glob("S1.*")
    random, path, n_read = np.random.default_rng(0), tmp_path / sound.name, 0
    for _ in range(40):
        content = np.fromfile(sound, np.uint8)
        content[random.integers(0, 900, 6)] = random.choice(list(b"0199 -=\n\0\xff"), 6)
        content.tofile(path)
        with contextlib.suppress(EegtlError):
            recording = read_recording(path, DataSettings(path=tmp_path))
            assert len(recording.signal) == len(recording.ch_names)
            n_read += 1
    assert n_read
