"""`eegtl replay`."""

import argparse
from pathlib import Path

from eegtl.cli.live import until_stopped


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a recording, or a folder of one person's runs")
    parser.add_argument(
        "settings", nargs="*", metavar="data.KEY=VALUE", help="how to read it, such as data.unit=V"
    )
    parser.add_argument("--events", type=Path, metavar="FILE", help="markers kept in a file apart")
    parser.add_argument("--speed", type=float, default=1.0, metavar="X", help="times real time")
    parser.add_argument(
        "--name", default="eegtl-replay", help="of the signal (%(default)s); markers add -markers"
    )
    parser.add_argument(
        "--wait", type=float, default=30, metavar="S", help="for a program to connect (%(default)s)"
    )
    parser.add_argument(
        "--habit",
        action="append",
        default=[],
        metavar="NAME[=AMOUNT]",
        help="send as some real program does: bursts=25, early-clock, wrong-rate=0.04, "
        "shared-name, scaled, trigger-channel, marker-channels or integer-markers. May be repeated",
    )


def run(arguments: argparse.Namespace) -> None:
    with until_stopped():
        from eegtl.api.overrides import data_overrides
        from eegtl.data.inputs import read_runs
        from eegtl.decoding.live.replay import replay

        runs = read_runs(arguments.file, arguments.events, data_overrides(arguments.settings))
        replay(runs, arguments.name, arguments.speed, arguments.wait, arguments.habit)
