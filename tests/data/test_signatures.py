"""A recording is known again after other preprocessing, and nobody else's is taken for it."""

import json
from dataclasses import replace

import numpy as np
import pytest

import eegtl
from eegtl.data.signal import band_pass, resample_trials
from eegtl.data.signatures import Signature, recognised, signature
from tests.support import noise_trials

NAMES = ("C3", "Cz", "C4", "Pz")


def person(seed, *, band=(8, 32), causal=False, window=(0, 4), rows=(0, 1, 2, 3), rate=128):
    """Trials cut from one continuous recording, whose channels share most of their signal."""
    random = np.random.default_rng(seed)
    signal = random.standard_normal((4, 20_000)) + 2 * random.standard_normal(20_000)
    signal = band_pass(signal[list(rows)], band, 128, causal=causal)
    starts = 640 * np.arange(1, 31)
    X = np.stack([signal[:, n + int(128 * window[0]) : n + int(128 * window[1])] for n in starts])
    trials = noise_trials(str(seed))
    names = tuple(NAMES[row] for row in rows)
    info = replace(trials.info, ch_names=names, sfreq=rate, band=band, causal=causal)
    return replace(trials, X=resample_trials(X, 128, rate), info=info)


def stored(trials):
    return Signature.from_json(json.loads(json.dumps(signature(trials).as_json())))


def matches(signatures, trials):
    return [signatures.index(each) for each in recognised(signatures, trials)]


@pytest.mark.parametrize(
    "change",
    [
        {"causal": True},
        {"band": (1, 40), "rate": 200},
        {"window": (1.5, 3.5), "rows": (2, 0)},
        {"window": (-0.5, 2), "band": (13, 30), "rows": (1,), "rate": 80},
    ],
    ids=str,
)
def test_other_preprocessing_hides_nobody(change):
    signatures = [stored(person(seed)) for seed in range(3)]
    assert matches(signatures, person(1, **change)) == [1]
    assert matches(signatures, person(7, **change)) == []


def test_nor_do_other_channels_a_gain_or_another_order():
    signatures = [stored(person(seed, rows=(0, 1))) for seed in range(3)]
    other = person(2, rows=(2, 3))
    assert matches(signatures, replace(other, X=-1e-6 * other.X[::-1])) == [2]


def test_a_copy_of_very_short_trials_is_found():
    X = np.random.default_rng(0).standard_normal((2, 500, 10, 14), dtype=np.float32)
    first, second = (eegtl.Trials.from_arrays(each, sfreq=20, subject=1, unit="uV") for each in X)
    assert matches([stored(first), stored(second)], replace(second, X=2 * second.X)) == [1]


def test_what_everyone_shares_is_no_match():
    """The same evoked response, the same pop in some trials, and flat trials."""
    evoked = 3 * person(99).X[0]

    def alike(seed):
        X = person(seed).X + evoked
        X[::4, :, 200] += 1000
        X[1::8] = 0
        return replace(person(seed), X=X)

    signatures = [stored(alike(seed)) for seed in range(3)]
    assert matches(signatures, alike(1)) == [1]


def test_real_people_are_told_apart(real_data):
    folder = real_data / "mamem3_ssvep"  # full of artefacts, with one order of cues for all
    sessions = eegtl.read_dataset(folder, subjects=[1, 3])
    signatures = [stored(session) for session in sessions]
    other = eegtl.read_dataset(folder, subjects=[1, 3], band=[4, 30], channels=["O1", "O2"])
    assert [matches(signatures, each) for each in other] == [[i] for i in range(len(sessions))]
