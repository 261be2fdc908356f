"""One training step beside a bare AdamW loop on the stock model."""

from statistics import median

from benchmarks._bench import NETWORKS, Bench, table
from benchmarks._steps import Case, time_step

TITLE = "A training step"
SHAPES = [(64, 22, 1000), (64, 64, 480), (64, 3, 1000)]
REPEATS = {"stock": 1, "fast": 7, "unprepared": 5}


def run(bench: Bench) -> str:
    shapes, rounds = ([(8, 3, 480)], 1) if bench.tiny else (SHAPES, 5)
    rows = []
    # Apart, because eegtl's allocator setting holds for a whole process.
    with bench.worker() as peer, bench.worker() as ours:
        for case in (
            Case(NETWORKS[model], *shape, bench.device)
            for shape in shapes
            for model in bench.networks
        ):
            seconds: dict[str, list[float]] = {side: [] for side in REPEATS}
            for side in [*REPEATS] * rounds:
                worker = peer if side == "stock" else ours
                seconds[side] += worker.submit(time_step, case, side, REPEATS[side]).result()
            stock, fast, unprepared = (1e3 * median(seconds[side]) for side in REPEATS)
            times = [f"{stock:.0f} ms", f"{fast:.1f} ms", f"{stock / fast:.1f}x"]
            shape = " x ".join(map(str, case[1:4]))
            rows.append([case.name, shape, *times, f"{stock / unprepared:.1f}x"])
    header = ["Network", "Batch", "Stock", "eegtl", "Ratio", "Ratio, preparing each batch"]
    return (
        f"Gathering a batch, both passes and AdamW, on {bench.trains_on}: medians over {rounds} "
        f"interleaved rounds. The last column applies with augmentations.\n\n{table(header, rows)}"
    )
