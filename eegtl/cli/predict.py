"""`eegtl predict`."""

import argparse
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegtl.outputs import check_output
from eegtl.startup import decoding_only

if TYPE_CHECKING:
    from eegtl.decoding.decoder import Decoder

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", type=Path, help="a folder written by experiment=fit")
    parser.add_argument("file", type=Path, help="a recording, or a folder of one person's runs")
    parser.add_argument(
        "settings",
        nargs="*",
        metavar="data.KEY=VALUE",
        help="how to read it, such as data.unit=V or data.events={1:left,2:right}",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="CSV")
    parser.add_argument("--events", type=Path, metavar="FILE", help="markers kept in a file apart")
    parser.add_argument(
        "--calibration",
        type=float,
        metavar="N",
        help="first trials to calibrate on, or a fraction (default: as set when fitting)",
    )
    add_decoding_arguments(parser)


def add_decoding_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `eegtl live` has too."""
    parser.add_argument(
        "--unlabelled-marker", metavar="MARKER", help="starts a trial of unknown class"
    )
    parser.add_argument(
        "--speller-accuracy",
        type=float,
        default=0.95,
        metavar="P",
        help="a speller decides a character once it is this sure (default: %(default)s)",
    )
    parser.add_argument(
        "--freeze",
        action=argparse.BooleanOptionalAction,
        help="learn nothing after the calibration (default: as the decoder was saved)",
    )
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="keep the calibrated decoder")


def check_decoding_outputs(arguments: argparse.Namespace, *others: Path | None) -> None:
    """Guard `--out` and `--save`. `others` are the command's further inputs and outputs."""
    from eegtl.decoding.folder import MARK, decoder_folder, keep_copy

    used = [arguments.decoder, decoder_folder(arguments.decoder), *others]
    if arguments.out:
        check_output("--out", arguments.out, [*used, arguments.save], mark=b"trial,prediction,")
    if arguments.save:
        in_use = decoder_folder(arguments.decoder)
        # Released scripts carry one decoder on from day to day. They go on, and lose nothing.
        in_place = arguments.save.exists() and in_use.exists() and in_use.samefile(arguments.save)
        protected = others if in_place else used
        check_output("--save", arguments.save, protected, mark=MARK, inside="decoder.json")
        if in_place:
            logger.warning(f"--save updates the decoder in use. A copy is in {keep_copy(in_use)}.")


def opened_decoder(arguments: argparse.Namespace) -> "Decoder":
    from eegtl.decoding.decoder import load

    with _warnings_as_notices():
        decoder = load(arguments.decoder)
    return decoder if arguments.freeze is None else decoder.freeze(arguments.freeze)


def reading_settings(words: list[str]) -> dict[str, Any]:
    """Return `data.KEY=VALUE` words as a mapping. Hydra's parser loads only if there are any."""
    if not words:
        return {}
    from eegtl.api.overrides import data_overrides

    return data_overrides(words)


@decoding_only()
def run(arguments: argparse.Namespace) -> None:
    from eegtl.data.load import load_recording
    from eegtl.decoding.recording import decode_recording
    from eegtl.evaluation.tables import write_table

    check_decoding_outputs(arguments, arguments.file, arguments.events)
    decoder = opened_decoder(arguments)
    reading = reading_settings(arguments.settings)
    trials = load_recording(
        arguments.file, decoder.info, arguments.events, arguments.unlabelled_marker, reading
    )
    with _warnings_as_notices():
        options = (arguments.calibration, arguments.speller_accuracy)
        decoded = decode_recording(decoder, trials, *options)
    write_table(arguments.out, decoded.table)
    print(f"{decoded.summary}\nPredictions are in {arguments.out}")
    if arguments.save:
        decoder.save(arguments.save)
        print(f"The calibrated decoder is in {arguments.save}")


@contextmanager
def _warnings_as_notices() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *where, **more: logger.warning(message)
        yield
