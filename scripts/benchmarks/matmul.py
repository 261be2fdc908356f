"""How close a training step comes to the speed of one large matrix product."""

import timeit
from statistics import median
from unittest.mock import patch

from benchmarks._bench import NETWORKS, Bench, table
from benchmarks._steps import Case, time_step, training_step

TITLE = "Share of the matmul peak"


def run(bench: Bench) -> str:
    shape = (8, 3, 480) if bench.tiny else (64, 22, 1000)
    rows = []
    with bench.worker() as worker:
        peak = worker.submit(_peak_rate).result()
        for name in (NETWORKS[model] for model in bench.networks):
            flops, seconds = worker.submit(_work, Case(name, *shape)).result()
            rate = flops / seconds
            rows.append([name, f"{flops / 1e9:.2f}", f"{rate / 1e9:.0f}", f"{rate / peak:.0%}"])
    header = ["Network", "GFLOP a step", "GFLOP/s", "Share of the peak"]
    return (
        f"Square matrix products peak at {peak / 1e9:.0f} GFLOP/s on {bench.on_threads}. At "
        f"{' x '.join(map(str, shape))}, the matrix products that a fast step executes, over the "
        "time of the whole step. FFTs and elementwise work, which are most of EEGNet's step, "
        f"count as time but not as arithmetic.\n\n{table(header, rows)}"
    )


def _peak_rate() -> float:
    import torch

    def rate(size: int) -> float:
        a, b = torch.randn(2, size, size)
        return 2 * size**3 / min(timeit.repeat(lambda: a @ b, number=1, repeat=10))

    return max(map(rate, (256, 512, 1024)))


def _work(case: Case) -> tuple[int, float]:
    from torch.utils.flop_counter import FlopCounterMode

    from eegtl.networks.fast import kernels

    step = training_step(case, "fast")
    with (
        FlopCounterMode(display=False) as counter,
        patch.object(kernels.convolve, "on", wraps=kernels.convolve.on) as convolve,
        patch.object(
            kernels.response_gradient, "on", wraps=kernels.response_gradient.on
        ) as gradient,
    ):
        step()
    # Torch does not see the kernels' products. Each complex value of the input's spectra, two
    # floats, meets every output channel in eight operations.
    products = [(call.args[-2], len(call.args[-1])) for call in convolve.call_args_list]
    products += [(call.args[-2], call.args[-1].shape[1]) for call in gradient.call_args_list]
    flops = counter.get_total_flops() + sum(4 * x.numel() * n_out for x, n_out in products)
    return flops, median(time_step(case, "fast", 11))
