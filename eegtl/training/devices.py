"""What the machine offers for training."""

import ctypes
import itertools
import logging
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from filelock import BaseFileLock, FileLock, Timeout
from torch import Tensor

from eegtl.digest import digest
from eegtl.errors import EegtlError
from eegtl.progress import say_once

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def choose_accelerator(wanted: str) -> str:
    """Return `cuda`, `mps` or `cpu` for the setting `trainer.accelerator`."""
    if wanted == "cpu":
        return wanted
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if wanted == "auto" and present["mps"] and not present["cuda"]:
        # MPS would take one fold at a time, and has none of the compiled kernels.
        say_once(
            "Training runs on this Mac's cores, with folds side by side. For a large network, "
            "trainer.accelerator=mps may be faster."
        )
        return "cpu"
    for name, available in present.items():
        if available and wanted in (name, "gpu", "auto"):
            return name
    if wanted != "auto":
        raise EegtlError(f"trainer.accelerator={wanted}, but torch finds no such device. Use auto.")
    if shutil.which("nvidia-smi") and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1"):
        say_once(
            f"This machine has NVIDIA's driver, but torch {torch.__version__} cannot use a GPU, so "
            "training runs on the CPU. Install the build of torch that suits the driver "
            "(pytorch.org), or silence this with trainer.accelerator=cpu.",
            logging.WARNING,
        )
    return "cpu"


def count_gpus(wanted: str) -> int:
    """Return how many GPUs trainings will use under the setting `trainer.accelerator`."""
    kind = choose_accelerator(wanted)
    return torch.cuda.device_count() if kind == "cuda" else int(kind != "cpu")


def training_device(wanted: str) -> torch.device:
    """Return the device of this process. Processes side by side take the GPUs in turn."""
    if not (n_gpus := count_gpus(wanted)):
        return torch.device("cpu")
    return torch.device(choose_accelerator(wanted), _turn()[0] % n_gpus if n_gpus > 1 else 0)


@cache
def _turn() -> tuple[int, BaseFileLock]:
    """Take the lowest number that no other process of this user holds, for this process's life."""
    owner = digest(Path.home(), os.environ.get("CUDA_VISIBLE_DEVICES"))
    for number in itertools.count():
        lock = FileLock(Path(tempfile.gettempdir()) / f"eegtl-gpu-{owner}-{number}.lock")
        with suppress(Timeout):
            lock.acquire(blocking=False)
            break
    return number, lock


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return device.type


def synchronize(device: torch.device) -> None:
    """Wait until the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor on `device`, without waiting for the device where that is safe."""
    if device.type == "cuda" and tensor.is_cpu:
        tensor = tensor.pin_memory()
    # MPS may read the tensor after it is freed: https://github.com/pytorch/pytorch/issues/83015
    return tensor.to(device, non_blocking=device.type != "mps")


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """Keep cuDNN to float32, where its default is TF32, and to its repeatable algorithms."""
    if not torch.cuda.is_available():
        yield
        return
    cudnn: Any = torch.backends.cudnn
    wanted: list[tuple[Any, str, object]] = [
        (cudnn, "benchmark", False),
        (cudnn, "deterministic", True),
    ]
    # The older flag, and with it `cudnn.flags`, raises once a user has set `fp32_precision`.
    with suppress(RuntimeError):
        if cudnn.allow_tf32:
            wanted.append((cudnn, "allow_tf32", False))
    wanted += [(cudnn.conv, "fp32_precision", "ieee"), (cudnn.rnn, "fp32_precision", "ieee")]
    with ExitStack() as restore:
        for owner, name, value in wanted:
            restore.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


def fits_on(device: torch.device, n_bytes: int) -> bool:
    """Whether data of this size leaves half of the device's free memory for training."""
    if device.type == "cuda":
        return 2 * n_bytes < torch.cuda.mem_get_info(device)[0]
    if device.type == "mps":
        free = torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
        return 2 * n_bytes < free
    return True


def keep_freed_memory() -> bool:
    """Let this process reuse freed memory; return whether it could be arranged.

    By default glibc returns large freed blocks to the kernel, so every step faults the pages
    of its temporaries in again. Afterwards, blocks up to 16 MiB come from the heap, which keeps
    up to 128 MiB free. Larger arrays are still returned at once. The setting lasts
    as long as the process, and does nothing without glibc.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    mallopt = ctypes.CDLL(None).mallopt
    return bool(mallopt(_M_MMAP_THRESHOLD, 16 << 20) and mallopt(_M_TRIM_THRESHOLD, 128 << 20))


def release_freed_memory() -> None:
    """Give the heap's free pages back, so that they do not add to the peak of what comes next."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
