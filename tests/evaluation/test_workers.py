import logging
import os
import signal
import sys
from functools import partial
from importlib import import_module, reload

import pytest
import torch
from joblib import Parallel, delayed

from eegtl import EegtlError, registry
from eegtl.evaluation import processes
from eegtl.evaluation.processes import run_tasks
from eegtl.networks.fast.threads import in_parallel
from eegtl.progress import say_once

forks = pytest.mark.skipif(sys.platform != "linux", reason="forks")


@pytest.fixture(autouse=True)
def forking(monkeypatch):
    """Other tests leave threads behind."""
    monkeypatch.setattr(processes, "can_fork", lambda: sys.platform == "linux")


def heard(task, n_tasks=2):
    events = []
    run_tasks([task] * n_tasks, 2, events.append)
    return events


@pytest.mark.parametrize("fork", [pytest.param(True, marks=forks), False])
def test_workers_know_a_class_that_was_added_or_edited_since_the_last_run(
    fork, tmp_path, monkeypatch
):
    monkeypatch.setattr(processes, "can_fork", lambda: fork)
    monkeypatch.setattr(registry, "added", {})
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for value in (1, 2):
        name = f"late_{fork}_{value}"  # each run has a module more, and the first one edited
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}.py").touch()
        (tmp_path / f"late_{fork}_1" / f"late_{fork}_1.py").write_text(f"class C: value = {value}")
        monkeypatch.syspath_prepend(tmp_path / name)
        registry.added["late"] = reload(import_module(f"late_{fork}_1")).C

        def task(tell, name=name):
            tell((import_module(name).__name__, registry.find("late").value))

        assert heard(task, 1) == [(name, value)]


def test_the_workers_notices_arrive_here_and_are_not_repeated(caplog):
    def task(tell):
        logging.getLogger("eegtl.somewhere").warning("each")
        say_once("once for all workers", logging.WARNING)

    heard(task, 3)
    assert sorted(caplog.messages) == ["each"] * 3 + ["once for all workers"]


@forks
def test_a_worker_starts_no_processes_for_an_estimators_n_jobs():
    def task(tell):
        tell(Parallel(2)(delayed(os.getpid)() for _ in range(2)) == [os.getpid()] * 2)

    assert heard(task) == [True, True]


@forks
def test_a_killed_worker_gets_a_plain_message():
    with pytest.raises(EegtlError, match="lack of memory"):
        heard(lambda tell: os.kill(os.getpid(), signal.SIGKILL))


@forks
@pytest.mark.parametrize("n_threads", [1, 2])
def test_forked_workers_share_the_cores_after_this_process_used_threads(n_threads, monkeypatch):
    def task(tell):
        signal.alarm(120)  # a deadlock then ends as a killed worker
        in_parallel(lambda share: None, 2)  # as a kernel does
        tell((torch.ones(10**6).sum().item(), torch.get_num_threads()))

    monkeypatch.setattr(processes, "usable_cores", lambda: 2 * n_threads)
    restore = partial(torch.set_num_threads, torch.get_num_threads())
    torch.set_num_threads(3)
    try:
        torch.ones(10**6).sum()
        in_parallel(lambda share: None, 3)
        assert heard(task) == [(10**6, n_threads)] * 2
    finally:
        restore()
