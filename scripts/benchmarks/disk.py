"""A training whose batches come from the cache on disk, beside one from memory."""

from benchmarks._bench import Bench, gigabytes, table
from benchmarks._runs import our_training

TITLE = "Batches from the disk"


def run(bench: Bench) -> str:
    n_many = 4 if bench.tiny else 80
    few, on_disk, in_memory = (
        our_training(bench, "eegnet", n_sources + 1, f"trainer.in_memory={setting}")
        for n_sources, setting in ((3, "false"), (n_many, "false"), (n_many, "true"))
    )
    rows = [
        [name, f"{each.epoch_seconds:.2f} s", gigabytes(each.private_bytes)]
        for name, each in {
            "3, from the disk": few,
            f"{n_many}, from the disk": on_disk,
            f"{n_many}, from memory": in_memory,
        }.items()
    ]
    return (
        f"One training of EEGNet through `train.py`, on {bench.trains_on}, with the files in the "
        "system's cache. Private memory is the peak of what no file backs.\n\n"
        + table(["Source subjects", "Epoch", "Private memory"], rows)
        + f"\n\nFrom the disk, {n_many} subjects need "
        f"{gigabytes(on_disk.private_bytes - few.private_bytes)} more than 3, and an epoch takes "
        f"{on_disk.epoch_seconds / in_memory.epoch_seconds:.2f} times one from memory."
    )
