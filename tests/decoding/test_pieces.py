"""A long recording is read and decoded in pieces, with the same result."""

import mmap

import mne
import numpy as np
import pytest

from eegtl import Decoder
from eegtl.data import pieces
from eegtl.data.load import load_recording
from tests.support import make_pipeline, simulated


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


@pytest.fixture
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setenv("EEGTL_CACHE", str(tmp_path / "cache"))
    return lambda n_bytes=2**13: monkeypatch.setattr(pieces, "PIECE_BYTES", n_bytes)


def test_a_file_gives_the_same_trials_and_leaves_nothing_behind(small_pieces, tmp_path):
    info = simulated()[0].info
    signal = 1e-5 * np.random.default_rng(0).normal(size=(len(info.ch_names), 9000))
    raw = mne.io.RawArray(signal, mne.create_info(list(info.ch_names), info.sfreq, "eeg"))
    raw.set_annotations(mne.Annotations(np.arange(1, 60, 5), 0, info.classes * 6))
    raw.save(tmp_path / "long_raw.fif")
    whole = load_recording(tmp_path / "long_raw.fif", info)

    small_pieces()
    read = pieces.raw_signal(raw)
    assert is_mapped(read)
    np.testing.assert_array_equal(read, signal)
    in_pieces = load_recording(tmp_path / "long_raw.fif", info)
    assert (is_mapped(whole.X), is_mapped(in_pieces.X)) == (False, True)
    np.testing.assert_array_equal(in_pieces.X, whole.X)
    assert not [path for path in (tmp_path / "cache").iterdir() if path.is_file()]


def test_without_a_folder_to_write_to_the_array_stays_in_memory(small_pieces, tmp_path):
    small_pieces()
    (tmp_path / "cache").touch()
    assert not is_mapped(pieces.empty_array((100, 100), np.float64))


@pytest.mark.parametrize(
    ("name", "paradigm", "n_first"),
    [
        ("ea_tangent", "mi", 8),
        ("ea_spectrogram", "mi", 8),
        ("recommended", "p300", 60),
        ("recommended", "ssvep", 6),
    ],
)
def test_pieces_change_no_answer(name, paradigm, n_first, small_pieces):
    *sources, target = simulated(paradigm)
    decoder = Decoder.fit(name, make_pipeline(name, paradigm).method, sources)
    whole = decoder.calibrate(target[:n_first]).predict_proba(target[n_first:])
    small_pieces(target[n_first:].X.nbytes // 7 + 1)
    in_pieces = decoder.calibrate(target[:n_first]).predict_proba(target[n_first:])
    np.testing.assert_allclose(in_pieces, whole, atol=1e-6)
