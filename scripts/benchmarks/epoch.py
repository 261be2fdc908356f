"""An epoch through train.py beside one of braindecode's EEGClassifier."""

from benchmarks._bench import NETWORKS, Bench, gigabytes, table
from benchmarks._runs import n_subjects, our_training, peer, size

TITLE = "An epoch"


def run(bench: Bench) -> str:
    rows = []
    for model in bench.networks[:1] if bench.tiny else bench.networks:
        ours, theirs = our_training(bench, model, n_subjects(bench)), peer(bench, model, 1, "ea")
        rows.append(
            [
                NETWORKS[model],
                f"{theirs.epoch_seconds:.1f} s",
                f"{ours.epoch_seconds:.2f} s",
                f"{theirs.epoch_seconds / ours.epoch_seconds:.1f}x",
                gigabytes(theirs.peak_bytes),
                gigabytes(ours.peak_bytes),
            ]
        )
    header = ["Network", "Peer", "eegtl", "Ratio", "Peer's peak memory", "eegtl's"]
    return (
        f"One fold of {size(bench)}, validation included, on {bench.trains_on}: the median of "
        "three epochs through `train.py`, and one epoch of `EEGClassifier`.\n\n"
        + table(header, rows)
    )
