import os
from types import SimpleNamespace

import pytest

from eegtl import EegtlError, machine
from eegtl.data.recording import check_memory
from eegtl.machine import free_memory, usable_cores

GB = 2**30


@pytest.fixture(autouse=True)
def large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setattr(
        machine.psutil, "virtual_memory", lambda: SimpleNamespace(available=99 * GB)
    )
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


VERSION_2 = {
    "membership": "0::/job/step",
    "job/step/cpu.max": "max 100000",
    "job/step/memory.max": "max",
    "job/cpu.max": "250000 100000",
    "job/memory.max": 8 * GB,
    "job/memory.current": 3 * GB,
    "job/memory.stat": f"anon {2 * GB}\ninactive_file {GB // 2}\nactive_file {GB // 2}",
}
VERSION_1 = {
    "membership": "4:memory:/job\n1:cpu,cpuacct:/job\n0::/",
    "cpu/cpu.cfs_quota_us": -1,
    "cpu/cpu.cfs_period_us": 100000,
    "cpu/job/cpu.cfs_quota_us": 300000,
    "cpu/job/cpu.cfs_period_us": 100000,
    "memory/job/memory.limit_in_bytes": 8 * GB,
    "memory/job/memory.usage_in_bytes": 3 * GB,
    "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
}


def test_without_limits_the_whole_machine_is_there():
    assert (usable_cores(), free_memory()) == (64, 99 * GB)


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_a_cgroup_limits_cores_and_memory(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (usable_cores(), free_memory()) == (3, 6 * GB)
    check_memory(6 * GB)
    with pytest.raises(EegtlError, match=r"7\.0 GB of memory, and 6\.0 GB are free"):
        check_memory(7 * GB)


@pytest.mark.parametrize(("name", "megabytes"), [("NODE", "32768"), ("CPU", "8192")])
def test_slurm_limits_cores_and_memory(monkeypatch, name, megabytes):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv(f"SLURM_MEM_PER_{name}", megabytes)
    assert usable_cores() == 4
    assert 24 * GB < free_memory() < 32 * GB
