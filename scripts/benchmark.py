"""Time eegtl beside stock braindecode, and print Markdown tables. Use a quiet machine."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import sections
from benchmarks._bench import NETWORKS, ROOT, WHOLE_NETWORKS, Bench, machine


def main() -> None:
    sys.path.append(str(ROOT))  # like train.py, work from a checkout that is not installed
    known = sections()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"{', '.join(known)} (default: all)")
    parser.add_argument(
        "--threads", type=int, default=1, help="for both sides; `job` always takes every core"
    )
    parser.add_argument(
        "--device",
        choices=["cpu", "cuda", "mps"],
        default="cpu",
        help="where both sides train in `step`, `epoch`, `job` and `scaling` (default: cpu)",
    )
    parser.add_argument(
        "--networks",
        nargs="+",
        choices=NETWORKS,
        default=list(WHOLE_NETWORKS),
        help="for `step`, `epoch` and `matmul` (default: eegnet shallow deep)",
    )
    parser.add_argument(
        "--trials", type=int, default=288, help="of each simulated subject (default: %(default)s)"
    )
    parser.add_argument(
        "--before", type=Path, metavar="CHECKOUT", help="an earlier eegtl for `predict` to time too"
    )
    parser.add_argument("--tiny", action="store_true", help="only check that the sections run")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in known]:
        parser.error(f"unknown section {unknown[0]!r}; choose from {', '.join(known)}")
    if arguments.threads < 1:
        parser.error("--threads must be at least 1")
    if arguments.trials < 32:
        parser.error("--trials must be at least 32, of which 24 calibrate")
    if arguments.before and not (arguments.before / "train.py").is_file():
        parser.error(f"--before {arguments.before} is no checkout of eegtl")

    with tempfile.TemporaryDirectory(prefix="eegtl-benchmark-") as folder:
        bench = Bench(
            folder=Path(folder),
            threads=arguments.threads,
            device=arguments.device,
            tiny=arguments.tiny,
            networks=tuple(arguments.networks),
            n_trials=arguments.trials,
            before=arguments.before,
        )
        print(machine(bench) + (" Tiny sizes: these are not figures." if bench.tiny else ""))
        for name in arguments.sections or known:
            started = time.perf_counter()
            print(f"\n### {known[name].TITLE}\n\n{known[name].run(bench)}", flush=True)
            print(f"({name} took {time.perf_counter() - started:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
