import multiprocessing
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

from eegtl import EegtlError
from eegtl.progress import say_once
from eegtl.training import devices
from eegtl.training.devices import choose_accelerator, exact_arithmetic, training_device


@pytest.fixture
def gpus(monkeypatch):
    def have(count):
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)

    return have


def test_training_and_prediction_keep_a_gpus_rules():
    tests = Path(__file__).with_name("on_pretend_device.py")
    subprocess.run([sys.executable, "-m", "pytest", "-qs", tests], check=True)


def test_auto_takes_a_gpu_where_there_is_one(gpus):
    gpus(1)
    assert training_device("auto") == torch.device("cuda:0")
    assert training_device("cpu") == torch.device("cpu")
    with pytest.raises(EegtlError, match="no such device"):
        choose_accelerator("mps")


def test_a_gpu_that_torch_cannot_use_is_pointed_out(gpus, monkeypatch, caplog):
    gpus(0)
    say_once.cache_clear()
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices.shutil, "which", lambda name: name)
    choose_accelerator("cpu")
    assert not caplog.text
    assert choose_accelerator("auto") == "cpu"
    assert "cannot use a GPU" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_processes_side_by_side_take_the_gpus_in_turn(gpus, monkeypatch, tmp_path):
    gpus(2)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    context = multiprocessing.get_context("fork")
    taken, together = context.SimpleQueue(), context.Barrier(4)

    def work():
        taken.put((training_device("auto").index, training_device("auto").index))
        together.wait(60)

    processes = [context.Process(target=work) for _ in range(4)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0] * 4
    assert sorted(taken.get() for _ in processes) == [(0, 0), (0, 0), (1, 1), (1, 1)]


def test_auto_leaves_a_macs_gpu_to_those_who_ask(gpus, monkeypatch):
    gpus(0)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert [choose_accelerator(each) for each in ("auto", "gpu", "mps")] == ["cpu", "mps", "mps"]


def test_cudnn_is_exact_also_after_a_user_has_set_its_precision(gpus, request):
    gpus(1)
    cudnn = torch.backends.cudnn
    request.addfinalizer(lambda: setattr(cudnn.conv, "fp32_precision", "tf32"))
    cudnn.conv.fp32_precision = "ieee"
    with exact_arithmetic():
        assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "ieee")
    assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "tf32")


def test_cudnn_is_exact_and_repeatable_only_while_training(gpus):
    gpus(1)
    cudnn = torch.backends.cudnn
    with exact_arithmetic():
        assert (cudnn.enabled, cudnn.allow_tf32, cudnn.deterministic) == (True, False, True)
    assert (cudnn.allow_tf32, cudnn.deterministic) == (True, False)
