"""Training steps on random data. Each side runs in a process of its own, which keeps its state."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from benchmarks._bench import WHOLE_NETWORKS

N_TRIALS = 256


class Case(NamedTuple):
    name: str
    batch_size: int
    n_chans: int
    n_times: int
    device: str = "cpu"


def time_step(case: Case, side: str, repeats: int) -> list[float]:
    """Return the seconds of consecutive steps; `side` is as for `training_step`."""
    import torch

    from eegtl.training.devices import exact_arithmetic, synchronize

    # A GPU works behind its queue, as in training, so it is waited for only after several steps.
    n_queued, seconds = 1 if case.device == "cpu" else 10, []
    with exact_arithmetic():  # float32 on both sides, not TF32
        step = training_step(case, side)
        for _ in range(repeats):
            synchronize(torch.device(case.device))
            started = time.perf_counter()
            for _ in range(n_queued):
                step()
            synchronize(torch.device(case.device))
            seconds.append((time.perf_counter() - started) / n_queued)
    return seconds


@lru_cache(maxsize=2)
def training_step(case: Case, side: str) -> Callable[[], None]:
    """Return a warmed-up step: gather a batch, forward, backward and AdamW.

    `side` is `stock`, `fast`, or `unprepared` for the fast path on raw trials.
    """
    import torch

    torch.manual_seed(0)
    X = torch.randn(N_TRIALS, case.n_chans, case.n_times, device=case.device)
    y = torch.randint(2, (N_TRIALS,), device=case.device)
    inputs: tuple[torch.Tensor, ...] = (X,)
    if side == "stock":
        from benchmarks._peer import stock_model

        model = forward = stock_model(case.name, case.n_chans, case.n_times).to(case.device)
        optimiser = torch.optim.AdamW(model.parameters())
    else:
        from eegtl.networks.network import Network, NetworkSpec
        from eegtl.training.devices import keep_freed_memory

        keep_freed_memory()
        spec = NetworkSpec(
            name=case.name,
            ch_names=tuple(map(str, range(case.n_chans))),
            n_times=case.n_times,
            n_outputs=2,
            sfreq=250,
            options={"drop_prob": 0.25} if case.name in WHOLE_NETWORKS.values() else {},
        )
        model = Network(spec).to(case.device)
        forward, inputs = (model, model.prepare(X)) if side == "fast" else (model.infer, inputs)
        optimiser = torch.optim.AdamW(model.parameters(), fused=case.device != "mps")

    def step() -> None:
        rows = torch.randperm(N_TRIALS, device=case.device)[: case.batch_size]
        optimiser.zero_grad()
        logits = forward(*(part.index_select(0, rows) for part in inputs))
        torch.nn.functional.cross_entropy(logits, y[rows]).backward()
        optimiser.step()

    step()
    return step
