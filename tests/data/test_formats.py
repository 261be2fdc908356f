import pickle
import re
import struct

import edfio
import h5py
import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from eegtl.data import recording as limits
from eegtl.errors import EegtlError

AS_STORED = {"band": None, "window": [0, 2]}
CUES = np.arange(1, 17, 3) * 128
CODES = {"events": {1: "left_hand", 2: "right_hand"}}


def cut(raw):
    return np.stack([raw.get_data("eeg")[:, cue : cue + 256] for cue in CUES]) * 1e6


def save(raw, path):
    raw.save(path) if ".fif" in path.name else raw.export(path)


def trigger(raw, idle=0):
    codes = np.full(raw.n_times, idle)
    for cue, code in zip(CUES, [1, 2] * 3, strict=True):
        codes[cue : cue + 5] += code
    return codes


def assert_trials(trials, raw, atol=1e-2):
    np.testing.assert_allclose(trials.X, cut(raw), atol=atol)
    assert trials.info.ch_names == ("C3", "Cz", "C4")
    assert trials.info.classes == ("left_hand", "right_hand")
    assert trials.y.tolist() == [0, 1] * 3


@pytest.mark.parametrize(
    ("ending", "bits"),
    [(".edf", 16), (".bdf", 23), (".vhdr", 22), (".set", 22), ("_raw.fif", 22)],
)
def test_a_real_recording_loads_the_same_from_each_format(real_data, tmp_path, load, ending, bits):
    folder = real_data / "physionet_mi"
    keys = {"events": {"T1": "left_hand", "T2": "right_hand"}, "window": [0, 4]}
    (original,) = load(path=folder, pattern="S001/S{subject}R03_raw.fif.gz")
    raw = mne.io.read_raw(folder / "S001" / "S001R03_raw.fif.gz", preload=True)
    raw.annotations.onset += 1e-4  # MNE's BrainVision export rounds onsets down
    save(raw, tmp_path / f"S1{ending}")
    (trials,) = load(pattern="S{subject}" + ending, **keys)
    assert np.abs(trials.X - original.X).max() < 1e6 * np.ptp(raw.get_data()) / 2**bits
    np.testing.assert_array_equal(trials.y, original.y)
    np.testing.assert_array_equal(trials.onset, original.onset)
    assert trials.info.ch_names == original.info.ch_names


@pytest.mark.parametrize("ending", [".edf", ".bdf", ".vhdr", ".set", "_raw.fif"])
def test_events_from_a_stimulus_channel(tmp_path, load, make_raw, ending):
    raw = make_raw(markers=None)
    stim = mne.io.RawArray(trigger(raw)[None], mne.create_info(["STI 014"], 128, "stim"))
    save(raw.copy().add_channels([stim]), tmp_path / f"S1{ending}")
    assert_trials(*load(pattern="S{subject}" + ending, **AS_STORED, **CODES), raw)


def test_biosemi_status_bits_are_not_markers(tmp_path, load, make_raw):
    raw = make_raw(markers=None)
    status = trigger(raw, idle=0x10FF00) + 0x10000 * (np.arange(raw.n_times) < 300)
    signals = [
        edfio.BdfSignal(1e6 * row, 128, label=name, physical_dimension="uV")
        for name, row in zip(raw.ch_names, raw.get_data(), strict=True)
    ]
    whole = (-(2**23), 2**23 - 1)
    signals.append(edfio.BdfSignal(status.astype(float), 128, label="Status", physical_range=whole))
    edfio.Bdf(signals).write(tmp_path / "S1.bdf")
    assert_trials(*load(pattern="S{subject}.bdf", **AS_STORED, **CODES), raw)


@pytest.mark.parametrize("first", ["1", "S  1", "S1", "Stimulus/S  1"])
def test_brainvision_markers_by_any_name(tmp_path, load, make_raw, first):
    raw = make_raw(markers=("Stimulus/S  1", "Stimulus/S  2"))
    raw.annotations.append(2.0, 0, "Response/R  1")
    raw.export(tmp_path / "S1.vhdr")
    events = {first: "left_hand", first.replace("1", "2"): "right_hand"}
    assert_trials(*load(pattern="S{subject}.vhdr", events=events, **AS_STORED), raw)


def test_a_marker_is_named_by_one_of_its_tags(tmp_path, load, make_raw):
    raw = make_raw(markers=("imagined/L", "imagined/R"))
    raw.save(tmp_path / "S1_raw.fif")
    events = {"L": "left_hand", "R": "right_hand"}
    assert_trials(*load(pattern="S{subject}_raw.fif", events=events, **AS_STORED), raw)


def test_gdf(tmp_path, load, make_raw):
    raw = make_raw()
    header = b"GDF 1.25" + b"X X".ljust(160) + b"2005010112000000" + struct.pack("<q", 1024)
    header += bytes(44) + struct.pack("<qIII", 20, 1, 1, 3)
    header += b"".join(name.encode().ljust(16) for name in raw.ch_names) + b" " * 240
    header += b"uV      " * 3 + struct.pack(
        "<6d6q", *[-100] * 3, *[100] * 3, *[-30000] * 3, *[30000] * 3
    )
    header += b" " * 240 + struct.pack("<6i", *[128] * 3, *[3] * 3) + bytes(96)
    records = np.rint(raw.get_data() * 3e8).astype("<i2").reshape(3, 20, 128).swapaxes(0, 1)
    table = struct.pack("<B3sI6I6H", 1, b"\x80", 6, *(CUES + 1), *[769, 770] * 3)
    (tmp_path / "S1.gdf").write_bytes(header + records.tobytes() + table)
    events = {769: "left_hand", 770: "right_hand"}
    assert_trials(*load(pattern="S{subject}.gdf", events=events, **AS_STORED), raw)


def test_a_recording_that_does_not_start_at_sample_zero(tmp_path, load, make_raw):
    raw = make_raw()
    raw.copy().crop(0.5).save(tmp_path / "S1_raw.fif")
    assert_trials(*load(pattern="S{subject}_raw.fif", **AS_STORED), raw)
    mne.write_events(tmp_path / "S1-eve.fif", np.c_[CUES, [0] * 6, [1, 2] * 3])
    assert_trials(*load(pattern="S{subject}_raw.fif", **AS_STORED, **CODES), raw)


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("onset\tduration\ttrial_type", "{s}\t0\t{name}", {}),
        ("Onset (s);Marker", "{s},0;{code},0", CODES),
        ("onset\ttrial_type\tvalue", "{s}\tcue\t{code}", CODES),
        ("sample,cue", "{sample},{name}", {}),
        ("onset_ms,hand,block", "{s}000,{name},1", {"marker_column": "Hand"}),
    ],
)
def test_events_tables(tmp_path, load, make_raw, header, row, keys):
    raw = make_raw(markers=None)
    raw.save(tmp_path / "a_raw.fif")
    rows = [
        row.format(s=cue // 128, sample=cue, code=1 + i % 2, name=["Left", "right hand"][i % 2])
        for i, cue in enumerate(CUES)
    ]
    (tmp_path / "cues.txt").write_text("\n".join([header, *reversed(rows)]))
    (tmp_path / "recordings.csv").write_text("path,subject,events\na_raw.fif,1,cues.txt")
    assert_trials(*load(**AS_STORED, **keys), raw)


def test_onsets_in_the_wrong_unit_are_refused(tmp_path, load, make_raw):
    make_raw().save(tmp_path / "S1_raw.fif")
    (tmp_path / "S1_events.tsv").write_text("onset\tvalue\n0\tleft\n4000\tright\n7000\tleft")
    with pytest.raises(EegtlError, match="Onsets must be in seconds"):
        load(pattern="S{subject}_raw.fif")


@pytest.mark.parametrize("kind", ["EDF", "BrainVision"])
def test_a_bids_tree_with_its_channel_table(tmp_path, load, make_raw, kind):
    raw = make_raw(ch_names=("C3", "Cz", "C4", "Fp1", "Pz"))
    raw.set_channel_types({"Fp1": "eog"}).info["bads"] = ["Pz"]
    place = mne_bids.BIDSPath("007", "pre", "mi", run=1, root=tmp_path, datatype="eeg")
    mne_bids.write_raw_bids(raw, place, format=kind, allow_preload=True)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    (trials,) = load(**AS_STORED)
    assert_trials(trials, raw.pick([0, 1, 2]))
    assert (trials.subject, trials.session) == ("007", "pre")
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


@pytest.mark.parametrize("ending", ["-epo.fif", ".fif", ".set"])
def test_epochs_are_cropped_to_the_window(tmp_path, load, make_raw, ending):
    raw = make_raw()
    save(
        mne.Epochs(raw, tmin=-0.5, tmax=2.5, baseline=None, preload=True), tmp_path / f"S1{ending}"
    )
    assert_trials(*load(pattern="S{subject}" + ending, **AS_STORED), raw)
    with pytest.raises(EegtlError, match=r"span -0\.5 to 2\.5"):
        load(pattern="S{subject}" + ending, window=[0, 4])


def test_mat_with_its_own_names_and_axes(tmp_path, load, make_raw):
    raw = make_raw()
    struct = {"sig": cut(raw).T, "cls": np.array([[1.0, 2.0] * 3]).T, "Fs": 128}
    savemat(tmp_path / "S1.mat", {"EEG": struct, "channels": np.array(raw.ch_names, dtype=object)})
    keys = {"variables": {"X": "EEG.sig", "y": "EEG.cls"}, "axes": ["times", "channels", "trials"]}
    assert_trials(*load(pattern="S{subject}.mat", band=None, **keys, **CODES), raw)


def test_mat_version_7_3(tmp_path, load, make_raw):
    raw = make_raw()
    with h5py.File(tmp_path / "S1.mat", "w", userblock_size=512) as file:
        for name, value in {"X": cut(raw), "y": [[1.0, 2.0] * 3], "sfreq": [[128.0]]}.items():
            file[name] = np.transpose(value)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "S1.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    (trials,) = load(pattern="S{subject}.mat", band=None)
    np.testing.assert_allclose(trials.X, cut(raw), atol=1e-4)


def test_axes_follow_from_their_sizes(write_npz, load, caplog):
    X = write_npz()
    write_npz(X=X.transpose(1, 2, 0))
    np.testing.assert_array_equal(load(pattern="S{subject}.npz", band=None)[0].X, X)
    assert "axes of X are channels, times, trials" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.array(["a", "b"] * 4, dtype=object)}, "y holds pickled Python objects"),
        ({"y": ["a", "b"]}, r"shape \(8, 3, 128\).*does not fit 2 labels"),
        ({"y": np.eye(8, 2)}, "y must be a flat list"),
        ({"y": None}, "no labels"),
        ({"X": None, "signal": [1]}, "called X, and found .*signal"),
        ({"X": np.zeros((8, 3))}, "three dimensions"),
        ({"X": np.zeros((8, 2000, 3)), "ch_names": None}, "2000 channels, and the limit"),
        ({"sfreq": None}, "set data.sfreq"),
        ({"sfreq": 0}, "positive number"),
        ({"unit": "furlong"}, "Unknown unit"),
        ({"ch_names": ["C3", "C3", "Cz"]}, "More than one channel is called C3"),
        ({"stimulus": [1, 2]}, "each of the 8 trials"),
    ],
)
def test_mistakes_in_arrays_are_named(write_npz, load, changes, message):
    write_npz(**changes)
    with pytest.raises(EegtlError, match=message):
        load(pattern="S{subject}.npz")


def test_an_archive_larger_than_free_memory_is_not_unpacked(write_npz, load, monkeypatch):
    write_npz()
    monkeypatch.setattr(limits, "free_memory", lambda: 10_000)
    monkeypatch.delattr(np, "load")
    with pytest.raises(EegtlError, match="GB of memory"):
        load(pattern="S{subject}.npz")


def test_pickles_are_never_opened(tmp_path, load):
    (tmp_path / "S1.pkl").write_bytes(pickle.dumps({}))
    with pytest.raises(EegtlError, match="never opened"):
        load(pattern="S{subject}.pkl")


@pytest.mark.parametrize("style", ["seconds", "european", "dates", "stated", "held", "own rows"])
def test_headset_csv(tmp_path, load, make_raw, style):
    raw = make_raw()
    table = pd.DataFrame(raw.get_data().T * 1e6, columns=["EEG.C3", "EEG.Cz", "EEG.C4"])
    table.insert(0, "Timestamp", np.round(1.7e9 + raw.times, 3))
    table["Battery"], table["Marker"] = 90, trigger(raw)
    options, title = {}, ""
    if style == "european":
        options, table["Timestamp"] = {"sep": ";", "decimal": ","}, raw.times * 1000
    elif style == "dates":
        table["Timestamp"] = pd.to_datetime(table["Timestamp"], unit="s")
    elif style == "stated":
        title, table = "%Raw EEG, 3 channels\n%Sample Rate = 128 Hz\n", table.iloc[:, 1:]
    elif style == "held":
        table["Marker"] = table["Marker"].replace(0, np.nan).ffill(limit=200)
    elif style == "own rows":
        cues = pd.DataFrame({"Marker": [1, 2] * 3}, index=CUES - 0.5)
        table = pd.concat([table.drop(columns="Marker"), cues]).sort_index()
    (tmp_path / "S1.csv").write_text(title + table.to_csv(index=False, **options))
    (trials,) = load(pattern="S{subject}.csv", **AS_STORED, **CODES)
    assert trials.info.sfreq == 128
    assert_trials(trials, raw)


def test_a_csv_with_class_zero_and_numbered_channels(tmp_path, load):
    signal = np.random.default_rng(0).normal(0, 10, (2, 1000))
    labels = np.repeat([-1, 0, -1, 1, -1], 200)
    columns = {"t_ms": range(1000), "trial": 1, "ch1": signal[0], "ch2": signal[1], "label": labels}
    pd.DataFrame(columns).to_csv(tmp_path / "S1.csv")
    (trials,) = load(pattern="S{subject}.csv", events={0: "a", 1: "b"}, window=[0, 0.2], band=None)
    assert (trials.info.sfreq, trials.y.tolist()) == (1000, [0, 1])
    np.testing.assert_allclose(trials.X, [signal[:, 200:400], signal[:, 600:800]], rtol=1e-5)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("ending", [".edf", ".bdf", ".vhdr", ".set", ".fif", ".fif.gz", ".npz"])
def test_a_truncated_file_is_refused(tmp_path, load, make_raw, write_npz, ending, share):
    path = tmp_path / f"S1{ending}"
    write_npz() if ending == ".npz" else save(make_raw(), path)
    path = path.with_suffix(".eeg") if ending == ".vhdr" else path
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size) | 1])
    with pytest.raises(EegtlError, match=rf"S1{ending}: The \w+ is truncated"):
        load(pattern="S{subject}" + ending)


def test_a_pause_in_an_edf_shifts_no_marker(tmp_path, load, make_raw, caplog):
    raw, path = make_raw(), tmp_path / "S1.edf"
    raw.export(path)
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D"))
    (whole,) = load(pattern="S{subject}.edf", **AS_STORED | {"window": [0, 2]})
    # From the eleventh second on, records and markers come 30 s later.
    path.write_bytes(re.sub(rb"\+1(\d(\.0+)?[\x14\x15])", rb"+4\1", path.read_bytes()))
    (paused,) = load(pattern="S{subject}.edf", **AS_STORED | {"window": [0, 2]})
    np.testing.assert_array_equal(paused.X, whole.X)
    assert "1 gap(s), 30 s in all" in caplog.text


def test_no_trial_runs_across_a_splice(tmp_path, load, make_raw):
    mne.concatenate_raws([make_raw(0).crop(0, 5), make_raw(1)]).save(tmp_path / "S1_raw.fif")
    (trials,) = load(pattern="S{subject}_raw.fif", window=[0, 2])
    assert (trials.onset // 128).tolist() == [1, 6, 9, 12, 15, 18, 21]
