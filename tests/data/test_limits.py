"""What is beyond a limit is refused at once, and a misnamed description is pointed out."""

import numpy as np
import pytest

import eegtl
from eegtl import EegtlError
from eegtl.data.files import paths
from eegtl.errors import describe

PATTERN = "pattern: S{subject}.npz\n"


def write(folder, name="S1.npz", n_classes=2, sfreq=64.0):
    X = 10 * np.random.default_rng(0).standard_normal((max(n_classes, 8), 2, 64))
    np.savez(folder / name, X=X, y=np.arange(len(X)) % n_classes, sfreq=sfreq)


@pytest.mark.parametrize(
    ("description", "recording", "message"),
    [
        (PATTERN + "resample: 10000000", {}, "data.resample.*20,000 Hz"),
        (PATTERN + "resample: 0.001", {}, "data.resample.*1 to"),
        (PATTERN + "resample: 50000", {}, "data.resample.*20,000 Hz"),
        (PATTERN, {"sfreq": 1e9}, "100,000 Hz"),
        (PATTERN, {"n_classes": 300}, "300 classes, and the limit is 256"),
        ("pattern: {subject}" + " " * 200_000 + "x", {}, "limit is 500"),
        ("pattern: {subject}" + " " * 200_000 + "'", {}, "Not valid YAML"),
        (PATTERN + "window: " + "x" * 100_000, {}, r"data.window must be.*\[\.\.\.\]"),
    ],
    ids=range(8),
)
def test_beyond_a_limit(description, recording, message, tmp_path):
    write(tmp_path, **recording)
    (tmp_path / "dataset.yaml").write_text(description)
    with pytest.raises(EegtlError, match=message) as refusal:
        eegtl.read_dataset(tmp_path)
    assert len(str(refusal.value)) <= 2000


def test_too_many_files(tmp_path, monkeypatch):
    monkeypatch.setattr(paths, "MAX_FILES", 5)
    for name in "abc":
        (tmp_path / name).mkdir()
        write(tmp_path / name)
    with pytest.raises(EegtlError, match="more files than the limit"):
        eegtl.read_dataset(tmp_path, pattern="{subject}/S1.npz")


def test_a_librarys_long_error_is_cut_too():
    assert len(describe(KeyError("x" * 10_000))) <= 2000


@pytest.mark.parametrize("name", ["datset.yaml", "config.yml", "dataset.ymal", "recording.csv"])
def test_a_misnamed_description_is_named(name, tmp_path, caplog):
    write(tmp_path)
    for harmless in ("recording1.csv", "notes.txt", "dataset_description.json"):
        (tmp_path / harmless).touch()
    (tmp_path / name).write_text(PATTERN)
    with pytest.raises(EegtlError, match=f"{name} is not read"):
        eegtl.read_dataset(tmp_path)
    eegtl.read_dataset(tmp_path, pattern="S{subject}.npz")
    assert f"{name} is not read" in caplog.text
    assert caplog.text.count("is not read") == 1
