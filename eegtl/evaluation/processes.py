"""Tasks side by side, in worker processes that last for one run.

On Linux the workers are forked, so they share the libraries and data that are loaded already.
Where that is unsafe they start afresh, and large arrays reach them as memory maps.
"""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from logging.handlers import QueueHandler
from types import SimpleNamespace
from typing import Any

import psutil
from joblib import parallel_config
from joblib.executor import get_memmapping_executor
from joblib.externals.loky import process_executor
from joblib.externals.loky.backend import get_context
from threadpoolctl import threadpool_info, threadpool_limits

from eegtl import progress, registry
from eegtl.errors import EegtlError
from eegtl.machine import usable_cores

Listener = Callable[..., None]
Task = Callable[[Listener], object]

_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"),
    *("NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)
_POLL_SECONDS = 0.1

# In a worker: where its events go, and the tasks that it inherited.
_worker = SimpleNamespace()


def can_fork() -> bool:
    """Whether a copy of this process would work: it has no other thread, and no GPU's driver."""
    torch = sys.modules.get("torch")
    gpu = torch is not None and torch.cuda.device_count() > 0
    return sys.platform == "linux" and threading.active_count() == 1 and not gpu


def run_tasks(tasks: Sequence[Task], n_jobs: int, listener: Listener) -> None:
    """Call each task with `listener`, `n_jobs` at a time. Calls of it and logs come back here."""
    n_threads = max(1, usable_cores() // n_jobs)
    if n_jobs == 1:
        with _at_most_threads(n_threads):
            for task in tasks:
                task(listener)
        return
    start = _forked if can_fork() else _spawned
    with start(tasks, n_jobs, n_threads) as (pending, events):
        while pending:
            done, pending = wait(pending, _POLL_SECONDS)
            while not events.empty():
                _deliver(events.get(), listener)
            try:
                for future in done:
                    future.result()
            except BrokenExecutor as error:
                raise EegtlError(
                    "A worker process died, perhaps for lack of memory. Finished results are "
                    "kept: run again with a lower `jobs`, or with jobs=1 to see an error."
                ) from error


def _deliver(event: Any, listener: Listener) -> None:
    if not isinstance(event, logging.LogRecord):
        listener(*event)
    elif event.name == progress.__name__:  # once for all workers
        progress.say_once(event.getMessage(), event.levelno)
    else:
        logging.getLogger(event.name).handle(event)


@contextmanager
def _forked(tasks: Sequence[Task], n_jobs: int, n_threads: int) -> Iterator[tuple[set, Any]]:
    context = multiprocessing.get_context("fork")
    events, others = context.SimpleQueue(), set(multiprocessing.active_children())
    arguments = (events, *_surroundings(), tasks)
    with ProcessPoolExecutor(n_jobs, context, _start_worker, arguments) as pool:
        try:
            # A collection in a worker would write to every object, and so copy the shared pages.
            gc.freeze()
            futures = {pool.submit(_run_inherited, i, n_threads) for i in range(len(tasks))}
            yield futures, events
        finally:
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            gc.unfreeze()


@contextmanager
def _spawned(tasks: Sequence[Task], n_jobs: int, n_threads: int) -> Iterator[tuple[set, Any]]:
    events = get_context("loky").SimpleQueue()
    pool = get_memmapping_executor(
        n_jobs,
        initializer=_start_worker,
        initargs=(events, *_surroundings()),
        env=_thread_variables(n_threads),
        context_id="eegtl",
    )
    try:
        futures: set[Future] = {pool.submit(_run, task, registry.added) for task in tasks}
        yield futures, events
    finally:
        pool.terminate(kill_workers=True)


def _surroundings() -> tuple[int, int, list[int]]:
    """This process, its log level, and the signals that it answers for all its workers."""
    names = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    handled = [number for number in numbers if callable(signal.getsignal(number))]
    return os.getpid(), logging.getLogger("eegtl").getEffectiveLevel(), handled


def _start_worker(
    events: Any, parent: int, level: int, handled: list[int], tasks: Sequence[Task] = ()
) -> None:
    _worker.events, _worker.tasks = events, tasks
    for number in handled:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    logger = logging.getLogger("eegtl")
    logger.handlers = [QueueHandler(SimpleNamespace(put_nowait=events.put))]
    logger.propagate = False
    logger.setLevel(level)
    # loky takes 300 MB of growth for a leak and restarts the worker, slow imports and all.
    # Mapped trials alone grow by more, and there is no setting for this limit.
    process_executor._MAX_MEMORY_LEAK_SIZE = psutil.virtual_memory().total


def _end_with(parent: int) -> None:
    with suppress(psutil.NoSuchProcess):
        psutil.Process(parent).wait()
    os._exit(1)


def _run(task: Task, classes: dict[str, type]) -> None:
    registry.added.update(classes)
    # A user's estimator may ask for n_jobs of its own: it gets threads, as in joblib's workers.
    with parallel_config("threading"):
        task(lambda *event: _worker.events.put(event))
    if sys.stdout:
        sys.stdout.flush()  # workers end without notice


def _run_inherited(index: int, n_threads: int) -> None:
    def run() -> None:
        with _at_most_threads(n_threads):
            _run(_worker.tasks[index], {})

    os.environ.update(_thread_variables(n_threads))  # for libraries that are not loaded yet
    if n_threads == 1:
        return run()
    # GNU OpenMP would wait for the parent's threads, which a fork lacks. A new thread gets its own.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


def _thread_variables(n_threads: int) -> dict[str, str]:
    """Keep a lower limit that the user has set."""
    given = {name: os.environ.get(name, "") for name in _THREAD_VARIABLES}
    return {
        name: value if value.isdecimal() and 0 < int(value) < n_threads else str(n_threads)
        for name, value in given.items()
    }


@contextmanager
def _at_most_threads(n_threads: int) -> Iterator[None]:
    with ExitStack() as undo:
        if (torch := sys.modules.get("torch")) and torch.get_num_threads() > n_threads:
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(n_threads)
        over = {pool["prefix"] for pool in threadpool_info() if pool["num_threads"] > n_threads}
        undo.enter_context(threadpool_limits(dict.fromkeys(over, n_threads)))
        yield
