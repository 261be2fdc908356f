"""Run a study's folds, side by side where the machine allows."""

import logging
import time
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

from eegtl.evaluation.caveats import keep_caveats
from eegtl.evaluation.forecast import Ended, Piece, Watch, planned_steps, planned_trainings
from eegtl.evaluation.processes import can_fork, run_tasks
from eegtl.evaluation.run_folder import RunFolder
from eegtl.evaluation.study import Study, Work
from eegtl.evaluation.worker import check_batches, run_batch
from eegtl.machine import free_memory, usable_cores
from eegtl.registry import NETWORK_PRESETS
from eegtl.training.aligned_sources import AlignedSource, keeps_in_memory, kept_in_memory

_MERGE_SECONDS = 60.0
# What a worker needs apart from the trials, with and without libraries of its own.
_SPAWNED_BYTES, _FORKED_BYTES = 2**30, 2**28

# The work for one process at a time, by each piece's number in the run.
Batch = dict[int, Work]

logger = logging.getLogger(__name__)


def run_study(study: Study, out: Path, jobs: int | None = 1) -> list[str]:
    """Do what `out` lacks of the study, rebuild its tables, and return the failures.

    With `jobs=None`, as many folds run at once as cores, memory and GPUs allow.
    """
    folder = RunFolder(out)
    pending = study.pending(folder)
    check_batches(pending)
    phases = _phases(study, pending, jobs)
    conditions = {k: v for p in study.pipelines for k, v in study.conditions(p).items()}
    folder.declare(study.config, study.description(), conditions)
    keep_caveats(folder, study)
    n_done = len({fold.batch for fold in study.folds}) - len(pending)
    at_once = " and then ".join(str(n_jobs) for _, n_jobs in phases) or "1"
    logger.info(
        f"Folds to run: {len(pending)}, {at_once} at a time"
        + (f"; already finished: {n_done}." if n_done else ".")
    )
    failures: list[str] = []
    merged = time.monotonic()

    def follow(number: int, event: object) -> None:
        nonlocal merged
        watch(number, event)
        if isinstance(event, Ended):
            failures.extend([event.failure] if event.failure else [])
            if time.monotonic() - merged > _MERGE_SECONDS:
                folder.merge()
                merged = time.monotonic()

    pieces = [p for batches, n_jobs in phases for b in batches for p in _pieces(b, n_jobs)]
    quick = bool(study.config.get("trainer", {}).get("max_steps"))
    try:
        with Watch(pieces, quick=quick) as watch:
            for batches, n_jobs in phases:
                shared: list[AlignedSource] = []
                if n_jobs > 1 and can_fork():
                    _load_for_workers(study, batches)
                    shared = _worth_sharing(batches, n_jobs, _in_memory(study))
                shares = _spread_last_round(batches, n_jobs)
                tasks = [partial(run_batch, each, folder, study.predictions) for each in shares]
                with kept_in_memory(shared):
                    run_tasks(tasks, n_jobs, follow)
    finally:
        folder.merge()
    return failures


def _phases(
    study: Study, pending: list[list[Work]], jobs: int | None
) -> list[tuple[list[Batch], int]]:
    """Return the batches and how many run at once: networks on GPUs apart from all the rest."""
    n_gpus = 0
    if jobs is None and any(_trains(work) for batch in pending for work in batch):
        from eegtl.training.devices import count_gpus

        n_gpus = count_gpus(study.config.get("trainer", {}).get("accelerator", "auto"))
    limit, numbers, phases = jobs or _affordable_jobs(study), count(), []
    for on_gpu in (False, True):
        batches = [
            {next(numbers): work for work in batch if bool(n_gpus and _trains(work)) == on_gpu}
            for batch in pending
        ]
        if batches := [batch for batch in batches if batch]:
            phases.append((batches, min(limit, len(batches), n_gpus if on_gpu else limit)))
    return phases


def _trains(work: Work) -> bool:
    return work.pipeline.method.model_name != "none"


def _load_for_workers(study: Study, batches: list[Batch]) -> None:
    """Load once what each forked worker would otherwise load for itself."""
    models = {work.pipeline.method.model_name for batch in batches for work in batch.values()}
    if models == {"none"}:
        return
    import eegtl.training.fit  # noqa: F401
    from eegtl.networks.fast import FAST_PATHS, load_kernels

    with_kernels = {NETWORK_PRESETS.get(name, name) for name in FAST_PATHS}
    if models & with_kernels and study.config.get("model", {}).get("fast"):
        load_kernels()


def _in_memory(study: Study) -> bool | str:
    return study.config.get("trainer", {}).get("in_memory", "auto")


def _worth_sharing(batches: list[Batch], n_jobs: int, in_memory: bool | str) -> list[AlignedSource]:
    """Return the trainings' aligned sources, unless the workers' own copies take less memory."""
    trainings: list[set[AlignedSource]] = []
    for work in (work for batch in batches for work in batch.values()):
        whole_sessions = {source.session for source in work.fold.sources if source.index is None}
        for training in planned_trainings(work.pipeline.method, work.fold.sources):
            aligned = {source for source in training.sources if source.alignment != "none"}
            if {source.trials for source in aligned} == whole_sessions:
                trainings.append(aligned)

    def size(sources: set[AlignedSource]) -> int:
        return sum(source.trials.X.nbytes for source in sources)

    every = set().union(*trainings)
    if not keeps_in_memory(in_memory, every):
        return []
    return [*every] if size(every) < n_jobs * max(map(size, trainings), default=0) else []


def _affordable_jobs(study: Study) -> int:
    """One process per core beats threads at these sizes, as long as memory lasts."""
    sources = (source.session for fold in study.folds for source in fold.sources)
    data = sum(trials.X.nbytes for trials in {*study.dataset, *sources})
    n_copies = 1 if _in_memory(study) is False else 3  # other methods than networks need some too
    per_job = (_FORKED_BYTES if can_fork() else _SPAWNED_BYTES) + n_copies * data
    return max(1, min(usable_cores(), free_memory() // per_job))


def _spread_last_round(batches: list[Batch], n_jobs: int) -> list[Batch]:
    """Divide the batches left over by pipeline, so that no core idles through the last round."""
    n_whole = len(batches) - len(batches) % n_jobs
    return batches[:n_whole] + [
        {number: work for number, work in batch.items() if work.rank == rank}
        for batch in batches[n_whole:]
        for rank in dict.fromkeys(work.rank for work in batch.values())
    ]


def _pieces(batch: Batch, n_jobs: int) -> Iterator[Piece]:
    seen: set[int] = set()
    for work in batch.values():
        n_targets = sum(map(len, work.parts.values()))
        trainings = planned_steps(work.pipeline.method, work.fold.sources, n_targets)
        # A pipeline's first fold in a batch may compute what the others reuse.
        kind = (work.rank, work.rank in seen)
        seen.add(work.rank)
        yield Piece(fold=work.fold.batch, trainings=trainings, kind=kind, n_jobs=n_jobs)
