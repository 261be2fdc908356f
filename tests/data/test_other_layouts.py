"""Relatives of the cases: other ways to store trials, name classes and give markers."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from eegtl import Trials, read_dataset
from eegtl.cli.inspect import inspect_folder
from eegtl.data.alerts import collected_warnings
from eegtl.data.checks import make_dataset
from eegtl.data.markers import match_markers
from eegtl.errors import EegtlError

CASES = Path(__file__).parent / "cases"
LABELS = ["left", "left", "right", "right", "right", "left"]


def noise(*shape):
    return np.random.default_rng(0).normal(0, 10, shape).round(2)


def names(trials):
    return [trials.info.classes[label].removesuffix("_hand") for label in trials.y]


@pytest.mark.parametrize(
    ("y", "classes", "expected", "doubt"),
    [
        ([1, 2, 0], ["left", "right"], ["left", "right"], False),
        ([1, 0, 1], ["left", "right"], ["right", "left", "right"], False),
        ([1, -1, 1], ["right", "left"], ["left", "right", "left"], False),
        ([1, 2, 1], ["rest", "left", "right"], ["left", "right", "left"], False),
        ([1, 2, 1], ["left", "right", "feet"], ["left", "right", "left"], True),
    ],
)
def test_names_fit_their_labels(tmp_path, load, caplog, y, classes, expected, doubt):
    variables = {"X": noise(2, 512), "y": y, "events": [64, 192, 320], "classes": classes}
    np.savez(tmp_path / "S1.npz", **variables, sfreq=128)
    assert names(load(pattern="S{subject}.npz", window=[0, 1])[0]) == expected
    assert ("do not show how they count" in caplog.text) == doubt


@pytest.mark.parametrize("columns", [["time", "epoch"], ["time"], ["time_ms"]])
def test_a_table_of_epochs_counts_from_their_time_zero(tmp_path, load, columns):
    X, time = noise(6, 2, 50), np.tile(np.arange(-10, 40) / 100, 6)
    table = {"time": time, "time_ms": 1000 * time, "epoch": np.repeat(np.arange(6), 50)}
    table = {name: table[name] for name in columns} | {"condition": np.repeat(LABELS, 50)}
    pd.DataFrame(table | {"C3": X[:, 0].ravel(), "C4": X[:, 1].ravel()}).to_csv(tmp_path / "S1.csv")
    (trials,) = load(pattern="S{subject}.csv", window=[0, 0.4], band=None)
    assert (names(trials), trials.info.sfreq) == (LABELS, 100)
    np.testing.assert_allclose(trials.X, X[..., 10:], rtol=1e-6)
    with pytest.raises(EegtlError, match=r"table's trials, which last 0\.4 s.*data\.window"):
        load(pattern="S{subject}.csv", window=[0, 1])


@pytest.mark.parametrize("row", [",left", "inf,left", "0.0,Left"])
def test_one_odd_cell_in_a_table_of_epochs_costs_no_trial(tmp_path, row):
    folder = shutil.copytree(CASES / "epoch_table_merges_trials", tmp_path / "copy")
    (folder / "S1.csv").write_text((folder / "S1.csv").read_text().replace("0.0,left", row, 1))
    (trials,) = read_dataset(folder)
    assert (trials.class_counts().tolist(), trials.info.sfreq) == ([5, 5], 64)


def test_a_count_of_trials_that_is_out_of_step_with_the_markers_starts_none(tmp_path, load):
    table = {"trial": (np.arange(600) + 30) // 100, "label": np.repeat(["left", "right"] * 3, 100)}
    pd.DataFrame(table | {"C3": noise(600)}).to_csv(tmp_path / "S1.csv", index=False)
    assert len(load(pattern="S{subject}.csv", window=[0, 0.5], sfreq=100)[0]) == 6


@pytest.mark.parametrize("row", ["{n},{x},{x}", "{x},{x},{x}"], ids=["row names", "a channel"])
def test_a_nameless_column_that_holds_no_markers_is_refused(tmp_path, load, row):
    rows = [row.format(n=n, x=x if "{n}" not in row else n % 3) for n, x in enumerate(noise(200))]
    (tmp_path / "S1.csv").write_text("\n".join(["C3,C4", *rows]))
    with pytest.raises(EegtlError, match="`columns:"):
        load(pattern="S{subject}.csv", sfreq=100)


def test_fieldtrip_trials_of_unequal_spans_are_cut_to_the_common_one(tmp_path, load):
    X, time = noise(4, 2, 120), np.arange(-20, 100) / 100
    trial, times = np.empty((2, 4), object)
    for n, (start, stop) in enumerate([(0, 120), (10, 120), (0, 110), (5, 115)]):
        trial[n], times[n] = X[n, :, start:stop], time[start:stop]
    data = {"trial": trial, "time": times, "label": np.array(["C3", "C4"], object), "fsample": 100}
    savemat(tmp_path / "S1.mat", {"ft": data | {"trialinfo": [[1, 7], [2, 8], [2, 9], [1, 9]]}})
    (trials,) = load(pattern="S{subject}.mat", band=None)
    np.testing.assert_allclose(trials.X, X[..., 10:110], rtol=1e-6)
    assert (names(trials), trials.info.tmin) == (["1", "2", "2", "1"], -0.1)


def test_a_cell_array_with_a_label_for_each_matrix_holds_trials(tmp_path, load):
    cells = np.empty(4, object)
    cells[:] = list(noise(4, 2, 100))
    savemat(tmp_path / "S1.mat", {"own": {"epochs": cells, "labels": [1, 2, 2, 1], "fs": 100}})
    assert load(pattern="S{subject}.mat")[0].X.shape == (4, 2, 100)


def test_four_axes_in_any_order(tmp_path, load):
    X = noise(3, 3, 100, 3)
    savemat(tmp_path / "S1.mat", {"eeg": X})
    keys = {"pattern": "S{subject}.mat", "sfreq": 100, "paradigm": "ssvep", "band": None}
    with pytest.raises(EegtlError, match="`axes:"):
        load(**keys, frequencies=[12, 8, 10])
    (trials,) = load(**keys, frequencies=[12, 8, 10], axes="classes,channels,times,blocks")
    assert names(trials) == ["12", "8", "10"] * 3
    np.testing.assert_allclose(trials.X[5], X[2, :, :, 1], rtol=1e-6)


def test_json_markers_match_by_words_and_codes_but_not_by_counts_or_ends():
    events = {"left": "left_hand", "2": "right_hand"}
    markers = {
        '{"n": 2, "cue": {"side": "left"}}': "left_hand",
        "{'code': 2}": "right_hand",
        '{"n": 2}': None,
        '{"event": "trial_end", "side": "left"}': None,
        '{"cut short': None,
    }
    matched = match_markers(markers, events)
    assert {marker: matched.get(marker) for marker in markers} == markers


def test_a_shared_reference_leaves_the_names_unless_it_is_asked_for():
    folder = CASES / "channel_names_with_scalp_reference"
    for channels in (("C4", "C3"), ("EEG C4-Pz", "EEG C3-Pz"), ("C3",)):
        assert read_dataset(folder, channels=channels)[0].info.ch_names == channels
    bipolar = ("F3-C3", "C3-P3")
    trials = Trials.from_arrays(noise(2, 2, 9), [0, 1], sfreq=100, subject=1, ch_names=bipolar)
    assert trials.info.ch_names == bipolar


def test_flagged_trials_are_counted_where_they_stay(caplog):
    assert len(read_dataset(CASES / "bnci_artifact_flags", reject_by_annotation=False)[0]) == 6
    assert "2 trial(s) flagged as artefacts are kept" in caplog.text


def test_files_shorter_than_the_window_say_so():
    with pytest.raises(EegtlError, match=r"last 1\.5 s; it runs from 0 to 4 s. Set data\.window"):
        read_dataset(CASES / "class_files_shorter_than_window", window=[0, 4])


def test_an_edited_marker_file_is_read_again(tmp_path):
    folder = shutil.copytree(CASES / "marker_file_with_other_name", tmp_path / "copy")
    assert len(read_dataset(folder)[0]) == 4
    (folder / "S1_Marker.csv").write_text("TimeStamp,Code\n5000.5,sw_1\n5001,sw_2\n")
    assert len(read_dataset(folder)[0]) == 2
    (folder / "S1_Marker.csv").unlink()
    with pytest.raises(EegtlError, match=r"NAME_events\.csv") as refusal:
        read_dataset(folder)
    assert "TimeStamp" not in str(refusal.value)


def test_labels_of_dropped_epochs_are_explained():
    info = mne.create_info(["C3"], 100, "eeg")
    epochs = mne.EpochsArray(1e-6 * noise(4, 1, 50), info).drop([1])
    with pytest.raises(EegtlError, match=r"dropped or ignored 1 epoch.*y\[epochs.selection\]"):
        Trials.from_epochs(epochs, [0, 1, 0, 1], subject=1)


def test_inspect_takes_one_file(tmp_path, write_npz):
    write_npz("alone.npz")
    assert "8 trials" in inspect_folder(tmp_path / "alone.npz", {})
    text = inspect_folder(CASES / "npy_file_per_trial" / "S1" / "left" / "0.npy", {})
    assert "left x1 (left_hand)" in text
    assert "one subject only" not in text


def test_warnings_from_reading_outlast_the_cache_and_reach_a_run(tmp_path):
    rows = [f"{x},0,{'left' * (n == 9)}{'right' * (n == 99)},é" for n, x in enumerate(noise(200))]
    (tmp_path / "S1.csv").write_text("\n".join(["C3,C4,marker,note", *rows]), "cp1252")
    for _ in range(2):
        with collected_warnings() as warnings:
            dataset = read_dataset(tmp_path, pattern="S{subject}.csv", sfreq=100, window=[0, 0.5])
        assert sum("Windows-1252" in warning for warning in warnings) == 1
    with collected_warnings() as warnings:
        make_dataset(dataset)
    assert warnings == ["S1.csv: flat channel(s): C4."]
