"""`eegtl live`."""

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegtl.cli.predict import add_decoding_arguments, check_decoding_outputs, opened_decoder
from eegtl.errors import EegtlError, check_choice
from eegtl.outputs import check_output
from eegtl.startup import decoding_only

if TYPE_CHECKING:
    from eegtl.data.trials import TrialInfo
    from eegtl.decoding.live.prompter import Prompter
    from eegtl.decoding.live.run import Inputs

_TRIALS = 60
_CUE_SECONDS = 4.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", type=Path, nargs="?", help="a folder written by experiment=fit")
    parser.add_argument(
        "settings",
        nargs="*",
        metavar="data.KEY=VALUE",
        help="what the markers mean, as in data.events={1:left,2:right}, or data.marker_column",
    )
    add_stream_arguments(parser)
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
    parser.add_argument("--record", type=Path, metavar="FIF", help="also save signal and markers")
    add_decoding_arguments(parser)
    parser.add_argument("--name", default="eegtl", help="of the stream of decisions (%(default)s)")
    control = parser.add_argument_group("control of an application")
    control.add_argument(
        "--commands",
        type=float,
        metavar="RATE",
        help="with --every: send commands, with about RATE false ones a minute at rest",
    )
    control.add_argument(
        "--rest", type=float, metavar="S", help="the rest that sets their threshold (default: 60)"
    )
    control.add_argument(
        "--pause", type=float, metavar="S", help="after each command (default: a window's length)"
    )
    control.add_argument(
        "--items", metavar="A,B,...", help="P300: choose among these, or among this many"
    )


def add_stream_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `eegtl record` has too."""
    parser.add_argument("--eeg", metavar="STREAM", help="its name, source id, or NAME/TYPE")
    parser.add_argument(
        "--markers", metavar="STREAM", help="that of the markers (default: a trigger channel)"
    )
    parser.add_argument(
        "--wait",
        type=float,
        default=30,
        metavar="S",
        help="for the streams to appear (%(default)s)",
    )
    cues = parser.add_argument_group("cues for motor imagery")
    cues.add_argument("--cue", metavar="A,B,...", help="show these in the terminal, and mark them")
    cues.add_argument("--trials", type=int, metavar="N", help=f"in all (default: {_TRIALS})")
    cues.add_argument(
        "--cue-seconds",
        type=float,
        metavar="S",
        help=f"for each (default: {_CUE_SECONDS:g}, or until a decoder's window ends)",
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
    check_decoding_outputs(arguments, arguments.record)
    if arguments.commands is None and (arguments.rest, arguments.pause) != (None, None):
        raise EegtlError("--rest and --pause go with --commands RATE.")
    with until_stopped():
        from eegtl.decoding.live.recorder import check_recording
        from eegtl.decoding.live.run import decode_live
        from eegtl.decoding.live.session import Plan

        if arguments.record:
            check_recording("--record", arguments.record)
            check_output("--record", arguments.record)
        decoder, settings = opened_decoder(arguments), stream_settings(arguments, "events")
        inputs, prompter = stream_inputs(arguments, settings), prompter_of(arguments, decoder.info)
        # Trials need markers, so a trigger channel is sought. Sliding windows need none.
        marked = (inputs.markers, inputs.marker_column, settings.get("events"), prompter)
        plan = Plan(
            cued=arguments.every is None or any(marked),
            calibration=arguments.calibration,
            every=arguments.every,
            unlabelled_marker=arguments.unlabelled_marker,
            speller_accuracy=arguments.speller_accuracy,
            events=settings.get("events"),
            items=_items(arguments.items),
            false_commands=arguments.commands,
            rest=Plan.rest if arguments.rest is None else arguments.rest,
            pause=arguments.pause,
        )
        decode_live(
            *(decoder, plan, inputs),
            name=arguments.name,
            out=arguments.out,
            save=arguments.save,
            record=arguments.record,
            prompter=prompter,
        )


def stream_settings(arguments: argparse.Namespace, *more_keys: str) -> dict[str, Any]:
    """Return the `data.KEY=VALUE` settings, which may be those of any stream or `more_keys`."""
    if not arguments.settings:
        return {}
    from eegtl.api.overrides import data_overrides
    from eegtl.data.settings import parse_settings

    given = data_overrides(arguments.settings)
    for key in given:
        check_choice("setting for a stream", key, (*more_keys, "marker_column", "sfreq", "unit"))
    return parse_settings(given)


def stream_inputs(arguments: argparse.Namespace, settings: dict[str, Any]) -> "Inputs":
    from eegtl.decoding.live.run import Inputs

    return Inputs(
        eeg=arguments.eeg,
        markers=arguments.markers,
        wait=arguments.wait,
        ch_names=_names(arguments.channels) if arguments.channels else None,
        sfreq=settings.get("sfreq") if arguments.sfreq is None else arguments.sfreq,
        unit=arguments.unit or settings.get("unit"),
        marker_column=settings.get("marker_column"),
    )


def prompter_of(
    arguments: argparse.Namespace, info: "TrialInfo | None" = None
) -> "Prompter | None":
    """Return what shows the cues, if any are wanted. With a decoder's `info` they are classes."""
    from eegtl.data.inputs import class_named
    from eegtl.decoding.live.prompter import Prompter

    if arguments.cue is None:
        if (arguments.trials, arguments.cue_seconds) != (None, None):
            raise EegtlError("--trials and --cue-seconds go with --cue A,B.")
        return None
    cues, seconds = _names(arguments.cue), _CUE_SECONDS
    if info is not None:
        if info.paradigm == "p300":
            raise EegtlError("A terminal cannot time flashes. A P300 decoder needs --markers.")
        cues = tuple(class_named(cue, info) for cue in cues)
        seconds = max(seconds, info.window[1] if info.window else 0)
    n_trials = _TRIALS if arguments.trials is None else arguments.trials
    seconds = seconds if arguments.cue_seconds is None else arguments.cue_seconds
    return Prompter(cues, n_trials, seconds)


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def _items(text: str | None) -> tuple[str, ...]:
    if text is None:
        return ()
    if text.isdecimal() and 0 < int(text) <= 1000:
        return tuple(str(number) for number in range(1, int(text) + 1))
    return _names(text)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C and SIGTERM are the usual end of a stream, and no error."""
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield
