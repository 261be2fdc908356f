"""Batches that come from the disk are those that come from memory."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch

from eegtl.cli.main import main
from eegtl.errors import EegtlError
from eegtl.evaluation.tables import read_table
from eegtl.training import aligned_sources
from eegtl.training.batches import OnDisk
from eegtl.training.datamodule import TrialsDataModule
from eegtl.training.settings import TrainingSettings
from tests.support import TINY, noise_trials


@pytest.fixture
def sources():
    return [noise_trials("1", n_trials=50), noise_trials("2", n_trials=30)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("alignment", "block"), [("none", 24), ("ea", 24), ("ra", None)])
def test_the_batches_have_the_same_bits(sources, alignment, block, dtype):
    sources = [replace(source, X=source.X.astype(dtype)) for source in sources]
    served = []
    for in_memory in (True, False):
        options = {"alignment": alignment, "block": block, "batch_size": 16}
        data = TrialsDataModule(sources, in_memory=in_memory, **options)
        served.append([tuple(each) for each in (*data.train_dataloader(), *data.val_dataloader())])
        assert isinstance(data.tensors[0], OnDisk) != in_memory
    torch.testing.assert_close(*served, rtol=0, atol=0)


def test_no_copy_is_kept_and_each_batch_but_the_first_is_read_ahead(monkeypatch):
    source = replace(noise_trials(n_trials=64), X=np.random.default_rng(0).random((64, 4, 4000)))
    data = TrialsDataModule([source], alignment="ea", batch_size=16, validation=0, in_memory=False)
    tracemalloc.start()
    data.setup()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < source.X.nbytes / 20

    announced = []
    monkeypatch.setattr(aligned_sources, "read_ahead", announced.append)
    assert [len(announced) for _ in data.train_dataloader()] == [16, 32, 48, 48]


@pytest.mark.parametrize(("times_the_data", "on_disk"), [(1.9, True), (2.1, False)])
def test_auto_follows_the_free_memory(sources, times_the_data, on_disk, monkeypatch):
    size = sum(source.X.nbytes for source in sources)
    monkeypatch.setattr(aligned_sources, "free_memory", lambda: times_the_data * size)
    data = TrialsDataModule(sources, alignment="ea")
    data.setup()
    assert isinstance(data.tensors[0], OnDisk) == on_disk


def test_another_value_is_refused(sources):
    with pytest.raises(EegtlError, match="in_memory must be auto, true or false, not 'disk'"):
        TrainingSettings(in_memory="disk")
    with pytest.raises(EegtlError, match="in_memory must be auto, true or false, not 0"):
        TrialsDataModule(sources, in_memory=0)


def test_a_run_has_the_same_rows_under_the_same_keys(tmp_path, monkeypatch):
    drawn, fill = [], OnDisk.fill
    monkeypatch.setattr(OnDisk, "fill", lambda *call: drawn.append(fill(*call)))
    tables, keys = [], []
    for in_memory in ("true", "false"):
        out = tmp_path / in_memory
        settings = ["pipelines=[ea_online]", "targets=[1]", f"trainer.in_memory={in_memory}"]
        assert main(["train", *TINY, *settings, f"out={out}"]) == 0
        assert bool(drawn) == (in_memory == "false")
        tables.append(read_table(out / "predictions.csv"))
        keys.append({path.name for path in (*out.glob("parts/*"), *out.glob("models/*"))})
    assert tables[0].equals(tables[1])
    assert keys[0] == keys[1]
