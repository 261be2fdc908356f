"""`eegtl report`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN")
    parser.add_argument(
        "--out", type=Path, help="default: the run itself, or runs/merged for several"
    )


def run(parsed: argparse.Namespace) -> None:
    from eegtl.evaluation.run_folder import RunFolder
    from eegtl.report.page import write_report

    for folder in parsed.runs:
        RunFolder(folder).mend()
    out = parsed.out or (parsed.runs[0] if len(parsed.runs) == 1 else Path("runs/merged"))
    print(write_report(parsed.runs, out))
