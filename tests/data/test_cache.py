import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from eegtl.data.sources import files

NPZ = {"pattern": "S{subject}.npz", "band": None}


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("EEGTL_CACHE", str(folder))
    return folder


def test_a_subject_is_read_once_and_mapped_whoever_else_is_loaded(write_npz, load, monkeypatch):
    write_npz("S1.npz", 1)
    write_npz("S2.npz", 2)
    _, second = load(**NPZ)
    monkeypatch.delattr(files, "read_recording")
    (alone,) = load(**NPZ, subjects=[2])
    assert alone.digest == second.digest
    assert isinstance(alone.X.base, np.memmap)


def test_a_file_replaced_with_the_same_size_and_date_is_read_again(write_npz, load, tmp_path):
    write_npz(seed=1)
    before = (tmp_path / "S1.npz").stat()
    load(**NPZ)
    X = write_npz(seed=2)
    os.utime(tmp_path / "S1.npz", ns=(before.st_atime_ns, before.st_mtime_ns))
    np.testing.assert_array_equal(load(**NPZ)[0].X, X)


def test_an_edited_marker_file_is_read_again(make_raw, load, tmp_path):
    make_raw().export(tmp_path / "S1.vhdr")
    assert len(load(pattern="S{subject}.vhdr")[0]) == 6
    markers = tmp_path / "S1.vmrk"
    markers.write_bytes(markers.read_bytes().replace(b"left_hand", b"lost_hand", 1))
    assert len(load(pattern="S{subject}.vhdr")[0]) == 5


@pytest.mark.parametrize(
    ("kind", "damage"),
    [
        ("npy", lambda content: content[:500]),
        ("npy", lambda content: content[:-4] + bytes(4)),
        ("json", lambda content: content[:100]),
        ("json", lambda content: content.replace(b"[0, 1", b"[1, 1")),
    ],
)
def test_a_damaged_entry_is_rebuilt(write_npz, load, cache, kind, damage):
    write_npz()
    expected = load(**NPZ)[0].digest
    (path,) = cache.glob(f"*/*.{kind}")
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    assert load(**NPZ)[0].digest == expected
    assert path.read_bytes() == whole


def test_jobs_may_build_one_entry_at_once(write_npz, load, cache):
    X = write_npz()
    with ThreadPoolExecutor(6) as pool:
        for (trials,) in pool.map(lambda _: load(**NPZ), range(6)):
            np.testing.assert_array_equal(trials.X, X)
    assert sorted(path.suffix for path in cache.glob("*/*.*")) == [".json", ".npy"]


def test_without_a_cache_the_trials_are_the_same(write_npz, load, cache, monkeypatch, caplog):
    write_npz()
    expected = load(**NPZ)[0].digest
    (cache / "file").touch()
    monkeypatch.setenv("EEGTL_CACHE", str(cache / "file"))
    assert load(**NPZ)[0].digest == expected
    assert "Cannot write to the cache" in caplog.text
