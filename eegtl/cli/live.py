"""`eegtl live`."""

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from eegtl.cli.predict import add_decoding_arguments, check_decoding_outputs, opened_decoder
from eegtl.errors import EegtlError
from eegtl.startup import decoding_only


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", type=Path, nargs="?", help="a folder written by experiment=fit")
    parser.add_argument(
        "--eeg", metavar="STREAM", help="its name or source id; without it, list the streams"
    )
    parser.add_argument("--markers", metavar="STREAM", help="the stream whose markers start trials")
    parser.add_argument(
        "--calibration",
        type=int,
        metavar="N",
        help="first trials to calibrate on (default: as set when fitting, if that is a number)",
    )
    parser.add_argument(
        "--every", type=float, metavar="S", help="decode the latest window every S seconds"
    )
    parser.add_argument("--out", type=Path, metavar="CSV", help="add each decision to this file")
    add_decoding_arguments(parser)
    parser.add_argument("--name", default="eegtl", help="of the stream of decisions (%(default)s)")
    parser.add_argument(
        "--wait",
        type=float,
        default=30,
        metavar="S",
        help="for the streams to appear (%(default)s)",
    )
    layout = parser.add_argument_group("where the stream does not say, or is wrong")
    layout.add_argument("--channels", metavar="A,B,...", help="all of its channels, in order")
    layout.add_argument("--sfreq", type=float, metavar="HZ")
    layout.add_argument("--unit", choices=("V", "mV", "uV", "nV"))


@decoding_only()
def run(arguments: argparse.Namespace) -> None:
    if arguments.eeg is None:
        from eegtl.decoding.live.lsl import sources

        print("\n".join(map(str, sources())) or "No LSL stream was found.")
        return
    if arguments.decoder is None:
        raise EegtlError("Name the decoder: eegtl live DECODER --eeg STREAM.")
    check_decoding_outputs(arguments)
    with until_stopped():
        from eegtl.decoding.live.run import decode_live
        from eegtl.decoding.live.session import Plan

        plan = Plan(
            cued=arguments.markers is not None,
            calibration=arguments.calibration,
            every=arguments.every,
            unlabelled_marker=arguments.unlabelled_marker,
            speller_accuracy=arguments.speller_accuracy,
        )
        decode_live(
            *(opened_decoder(arguments), plan, arguments.eeg, arguments.markers),
            name=arguments.name,
            wait=arguments.wait,
            out=arguments.out,
            save=arguments.save,
            ch_names=arguments.channels and [n.strip() for n in arguments.channels.split(",")],
            sfreq=arguments.sfreq,
            unit=arguments.unit,
        )


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C and SIGTERM are the usual end of a stream, and no error."""
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield
