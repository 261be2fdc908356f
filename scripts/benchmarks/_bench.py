"""What all sections share: settings, processes, memory and tables."""

import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import psutil

ROOT = Path(__file__).resolve().parents[2]
# The values of `model=`, and braindecode's classes.
WHOLE_NETWORKS = {"eegnet": "EEGNet", "shallow": "ShallowFBCSPNet", "deep": "Deep4Net"}
FRONT_ENDS = {name.lower(): name for name in ("EEGTCNet", "ATCNet", "EEGConformer", "CTNet")}
NETWORKS = WHOLE_NETWORKS | FRONT_ENDS

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_SAMPLING_SECONDS = 0.5


class Finished(NamedTuple):
    seconds: float
    peak_bytes: int
    private_bytes: int  # at its peak, of the first process
    output: str


@dataclass(frozen=True, kw_only=True)
class Bench:
    """One run of the benchmark. `folder` is scratch space, removed at the end."""

    folder: Path
    threads: int
    device: str
    tiny: bool
    networks: tuple[str, ...]
    n_trials: int
    before: Path | None

    @property
    def on_threads(self) -> str:
        return "one thread" if self.threads == 1 else f"{self.threads} threads"

    @property
    def trains_on(self) -> str:
        return self.on_threads if self.device == "cpu" else "the GPU"

    def environment(self, all_cores: bool = False) -> dict[str, str]:
        variables = {
            key: value for key, value in os.environ.items() if key not in _THREAD_VARIABLES
        }
        if not all_cores:
            variables |= dict.fromkeys(_THREAD_VARIABLES, str(self.threads))
        return variables | {"EEGTL_CACHE": str(self.folder / "cache")}

    def worker(self, n_processes: int = 1) -> ProcessPoolExecutor:
        """Return a fresh interpreter that runs the functions submitted to it."""
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(n_processes, context, _adopt, (self.environment(),))

    def python(self, *arguments: object, all_cores: bool = False, cwd: Path = ROOT) -> Finished:
        """Run Python to its end, watching the memory of it and its children."""
        command = [sys.executable, *map(str, arguments)]
        environment, started = self.environment(all_cores), time.perf_counter()
        peak = private = 0
        with (
            tempfile.TemporaryFile("w+") as log,
            subprocess.Popen(command, stdout=log, stderr=log, cwd=cwd, env=environment) as process,
        ):
            while process.poll() is None:
                peak = max(peak, _memory(process.pid))
                private = max(private, _private_memory(process.pid))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_SAMPLING_SECONDS)
            seconds = time.perf_counter() - started
            log.seek(0)
            output = log.read()
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{output}")
        return Finished(seconds, peak, private, output)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.2f} GB"


def machine(bench: Bench) -> str:
    gpu = "CPU only"
    if bench.device != "cpu":
        with bench.worker() as worker:
            gpu = worker.submit(_gpu_name, bench.device).result()
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).partition(": ")[2]
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "braindecode", "numba"))
    return f"{os.cpu_count()} cores of {processor}, {gpu}; {libraries}; float32."


def _gpu_name(kind: str) -> str:
    from eegtl.errors import EegtlError
    from eegtl.training.devices import device_name, training_device

    try:
        return device_name(training_device(kind))
    except EegtlError:
        raise SystemExit(f"--device {kind}: torch finds no such device.") from None


def _adopt(environment: dict[str, str]) -> None:
    os.environ.update(environment)


def _private_memory(pid: int) -> int:
    """The resident memory of a process that no file backs, where the system tells."""
    with suppress(psutil.Error):
        usage = psutil.Process(pid).memory_info()
        return usage.rss - getattr(usage, "shared", 0)
    return 0


def _memory(pid: int) -> int:
    """The memory of a process tree, counting shared pages once where the system tells."""
    total = 0
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.Error):
                usage = process.memory_full_info() if psutil.LINUX else process.memory_info()
                total += getattr(usage, "pss", usage.rss)
    return total
