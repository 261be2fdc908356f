"""MOABB's own loaders, on generated files in the layouts that hold the trials class by class."""

import numpy as np
import pytest
from scipy.io import savemat

from eegtl.data.load import load_dataset
from eegtl.data.settings import resolve_settings


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load subject 1 from one given file; MOABB is never asked to download."""
    from moabb import datasets

    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))

    def load(name, variables, **keys):
        savemat(tmp_path / "s1.mat", variables)
        monkeypatch.setattr(getattr(datasets, name), "data_path", lambda *_: tmp_path / "s1.mat")
        settings = {"source": "moabb", "name": name, "path": tmp_path, "subjects": [1], **keys}
        return load_dataset(resolve_settings(settings))[0]

    return load


def test_cho2017_is_interleaved_unless_that_is_refused(load, caplog):
    left, right = np.random.default_rng(0).normal(0, 10, (2, 68, 8 * 512))
    eeg = {"imagery_left": left, "imagery_right": right, "srate": 128}
    eeg["imagery_event"] = 1.0 * (np.arange(8 * 512) % 512 == 64)
    assert load("Cho2017", {"eeg": eeg})[:4].class_counts().tolist() == [2, 2]
    assert "have been interleaved" in caplog.text
    assert load("Cho2017", {"eeg": eeg}, interleave=False).y.tolist() == [0] * 8 + [1] * 8
    assert "class and time are confounded" in caplog.text


def test_each_round_of_nakanishi2015_has_every_class(load):
    eeg = np.random.default_rng(0).normal(0, 10, (12, 8, 1114, 15)).astype(np.float32)
    assert load("Nakanishi2015", {"eeg": eeg})[:24].class_counts().tolist() == [2] * 12
