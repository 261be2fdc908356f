"""Data that would give a false score gets a warning, and sound data gets none."""

from dataclasses import replace

import numpy as np
import pytest

from eegtl import Trials, read_dataset, simulated_raw
from eegtl.data import audit as audit_module
from eegtl.data.audit import audit
from eegtl.data.inputs import load_recording
from eegtl.data.order import follows_class, interleaved
from eegtl.data.signal import band_pass
from tests.support import simulated

SFREQ = 64
TIMES = np.arange(2 * SFREQ) / SFREQ
HANDS = np.array(["left_hand", "right_hand"])
MIXED = np.random.default_rng(0).permutation(48) % 2


def noise(seed=0, shape=(48, 5, 2 * SFREQ)):
    return np.random.default_rng(seed).normal(0, 10, shape)


def session(X, y=HANDS[MIXED], subject="1", **settings):
    return Trials.from_arrays(X, y, sfreq=SFREQ, subject=subject, **settings)


def said(*sessions):
    return " ".join(audit(sessions).messages())


@pytest.mark.parametrize(
    "labels",
    [
        np.repeat([0, 1], 8),
        np.repeat([0, 1, 0, 1], 20),
        np.repeat(np.arange(40), 2),
        np.r_[np.zeros(20, int), np.arange(60) % 2 + 1],
        np.repeat([0, 1], 40) ^ (np.arange(80) % 9 == 4),
    ],
    ids=["sorted", "two runs", "40 classes", "one class first", "strays"],
)
def test_sessions_ordered_by_class_are_found_and_can_be_mixed(labels):
    assert follows_class(labels)
    order = interleaved(labels, "name")
    assert sorted(order) == list(range(len(labels)))
    assert not follows_class(labels[order])
    assert (np.diff(order[labels[order] == 0]) > 0).all()


def test_random_orders_are_hardly_ever_taken_for_sorted():
    random = np.random.default_rng(0)
    sizes = [(n, k) for n in (6, 12, 24, 45, 200) for k in (2, 3, 12)] * 100
    assert sum(follows_class(random.permutation(n) % k) for n, k in sizes) <= 1


def test_sorted_files_warn_also_from_the_cache_or_are_interleaved(tmp_path, caplog, monkeypatch):
    X, y = noise(), np.sort(HANDS[MIXED])
    np.savez(tmp_path / "S1.npz", X=X, y=y, sfreq=SFREQ)
    keys = {"pattern": "S{subject}.npz", "band": None}
    read_dataset(tmp_path, **keys)
    with monkeypatch.context() as patch:
        patch.setattr(audit_module, "_CHECKS", None)
        read_dataset(tmp_path, **keys)
    assert caplog.text.count("class and time are confounded") == 2
    caplog.clear()
    (mixed,) = read_dataset(tmp_path, interleave=True, **keys)
    assert "have been interleaved" in caplog.text
    assert "confounded" not in caplog.text
    assert mixed[:24].class_counts().tolist() == [12, 12]
    np.testing.assert_allclose(mixed.X[mixed.y == 1], X[24:], rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X,
        lambda X: -3 * X + 100,
        lambda X: X / X.std(axis=(0, 2), keepdims=True) * np.arange(1, 6)[:, None],
        lambda X: np.rint(X - X.mean(axis=1, keepdims=True)),
        lambda X: X - X[:, 2:3] + 0.01,
    ],
    ids=["same", "inverted", "a gain for each channel", "average, rounded", "one electrode"],
)
def test_copies_are_found(change):
    X = noise() + noise(1, (48, 1, 128))
    of_a_person = said(session(X), session(noise(2), subject="2"), session(change(X), subject="3"))
    assert "subject 1, session 1 and subject 3, session 1: 4" in of_a_person
    assert "subject 2" not in of_a_person
    X[40] = change(X)[3]
    assert "(1 trials): trials repeat within the session" in said(session(X))


def test_hum_and_artefacts_make_no_copies_or_overlaps():
    hum = 1000 * np.sin(2 * np.pi * 25 * TIMES) * np.arange(1, 6)[:, None]
    assert not said(session(noise() + hum))
    X = noise()
    X[:10] += 3000 * noise(1, (1, 128)) * np.arange(1, 6)[:, None]
    assert "same signal" not in said(session(X))


@pytest.mark.parametrize("step", [16, 64, 96, 128])
def test_overlapping_windows_are_found_by_their_onsets_or_their_signal(step):
    signal = band_pass(noise(shape=(5, 50 * 128)), (2, 30), SFREQ)
    onset = step * np.arange(48)
    X = np.stack([signal[:, start : start + 128] for start in onset])
    shuffled = np.random.default_rng(0).permutation(X)
    for trials in (replace(session(X), onset=onset), session(shuffled, band=[8, 28])):
        assert ("share samples" in said(trials)) == (step < 128)


@pytest.mark.parametrize("band", [None, [8, 28]])
@pytest.mark.parametrize("kind", ["trigger", "jittered", "photodiode", "label"])
def test_a_channel_that_gives_the_label_away_is_named(kind, band):
    random, X, code = np.random.default_rng(0), noise(), MIXED[:, None] + 1
    delay = random.uniform(0, 0.5, (48, 1))
    X[:, 4] = {
        "trigger": code * (np.abs(TIMES - 0.5) < 0.2),
        "jittered": code * (np.abs(np.arange(128) - 32 - np.rint(SFREQ * delay)) < 2),
        "photodiode": 50 * np.sin(2 * np.pi * (9 + 2 * code) * (TIMES + delay)) + X[:, 4] / 5,
        "label": code + np.sin(70 * TIMES) * code,
    }[kind]
    assert "channel ch5 gives the label away" in said(session(X, band=band))


def flickering(labels, rates, subject="1", **settings):
    y = np.arange(18) % 3
    X = noise(int(subject), (18, 2, 128))
    X += 12 * np.sin(2 * np.pi * np.array(rates)[y, None, None] * TIMES + X[:, :1, :1])
    return session(X, np.array(labels)[y], subject, paradigm="ssvep", **settings)


def test_ssvep_classes_must_peak_at_their_frequencies():
    codes = said(flickering([21, 22, 23], [9, 11, 13]))
    assert "class 21 peaks at 9 Hz, class 22 peaks at 11 Hz, class 23 peaks at 13 Hz" in codes
    assert "data.frequencies" in codes
    assert not said(flickering([21, 22, 23], [9, 11, 13], frequencies=[9, 11, 13]))
    sound = [flickering([13, 17, 21], [13, 17, 21], name) for name in "123"]
    assert not said(*sound)
    assert said(*sound, flickering([13, 17, 21], [13, 21, 17], "4")).startswith(
        "subject 4: class 17 peaks at 21 Hz, class 21 peaks at 17 Hz: the labels look exchanged"
    )


def test_swapped_hands_are_found_in_a_dataset_and_in_one_person():
    dataset = simulated("mi", n_trials=96)
    swapped = [replace(trials, y=1 - trials.y) for trials in dataset]
    assert said(*swapped).startswith("simulated_mi: the hands look swapped")
    assert said(*dataset[:2], swapped[2]).startswith("subject 3, session 1: the hands look")


def test_a_decoder_with_a_late_window_says_so(caplog, tmp_path):
    from eegtl.api.compose import configuration
    from eegtl.api.datasets import load_datasets

    words = ["experiment=fit", "data.n_subjects=1", "data.n_trials=8", "data.window=[2,3]"]
    (trials,) = load_datasets(configuration(words)).targets
    assert "fit with like=" in caplog.text
    simulated_raw(n_trials=8).save(tmp_path / "new_raw.fif")
    load_recording(tmp_path / "new_raw.fif", trials.info)
    assert "cut from 2 s after each marker" in caplog.text


@pytest.mark.parametrize("paradigm", ["mi", "p300", "ssvep"])
def test_simulated_data_raises_no_alarm(paradigm):
    assert not said(*simulated(paradigm))


@pytest.mark.parametrize(
    ("name", "subjects"),
    [("akimpech_p300", [5, 14]), ("bci4_2b", [3]), ("kalunga_ssvep", [1]), ("mamem3_ssvep", [1])],
)
def test_real_data_raises_no_alarm(real_data, name, subjects):
    assert not said(*read_dataset(real_data / name, subjects=subjects))
