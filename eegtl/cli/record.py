"""`eegtl record`."""

import argparse
from pathlib import Path

from eegtl.cli.live import (
    add_stream_arguments,
    prompter_of,
    stream_inputs,
    stream_settings,
    until_stopped,
)
from eegtl.errors import EegtlError
from eegtl.outputs import check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="the new recording, such as S1_raw.fif")
    parser.add_argument(
        "settings", nargs="*", metavar="data.KEY=VALUE", help="such as data.marker_column=TRG"
    )
    add_stream_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.eeg is None:
        raise EegtlError("Name the signal with --eeg STREAM. `eegtl live` lists the streams.")
    with until_stopped():
        from eegtl.decoding.live.recorder import check_recording
        from eegtl.decoding.live.run import record_live

        check_recording("The file", arguments.file)
        check_output("The file", arguments.file)
        inputs = stream_inputs(arguments, stream_settings(arguments))
        record_live(arguments.file, inputs, prompter_of(arguments))
