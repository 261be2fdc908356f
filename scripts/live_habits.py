"""Compare the decisions on a clean file with those on each habit of `eegtl replay`.

Takes train.py's settings, for continuous recordings. The decoder is fitted on all people but the
`targets`. Their streams go straight into a live session, without LSL and without waiting.
"""

import copy
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from eegtl import Decoder
from eegtl.api.build import build_pipelines, complete, load_data
from eegtl.api.compose import configuration
from eegtl.api.configs import plain
from eegtl.data.calibration import first_trials
from eegtl.data.load import list_subjects
from eegtl.data.markers import match_markers
from eegtl.data.names import select_names
from eegtl.data.recording import Findings, Recording
from eegtl.data.settings import resolve_settings
from eegtl.decoding.live.broadcast import broadcast_of
from eegtl.decoding.live.habits import with_habits
from eegtl.decoding.live.markers import MarkerFormat
from eegtl.decoding.live.session import Plan, Session
from eegtl.decoding.live.source import choose, read_layout
from eegtl.decoding.recording import decode_recording
from eegtl.decoding.stream import Decision
from eegtl.methods.base import balanced_accuracy

CASES = (
    *("bursts=9", "bursts=25", "bursts=120", "early-clock", "wrong-rate", "wrong-rate --sfreq"),
    *("shared-name", "scaled", "trigger-channel", "marker-channels", "integer-markers"),
)


def decode(
    decoder: Decoder, runs: Sequence[Recording], case: str, calibration: int
) -> tuple[dict[int, str], list[str]]:
    """Return the prediction for each trial that has one, and the notices."""
    habit, *options = case.split()
    broadcast, info = with_habits(broadcast_of(runs, "amp"), [habit]), decoder.info
    classes = match_markers(broadcast.codes, info.markers)
    plan = Plan(events={str(broadcast.codes[name]): classes[name] for name in classes} or None)
    sources = [feed.source for feed in (*broadcast.others, broadcast.eeg)]
    source = sources[choose("amp", sources, signal=True) or 0]
    layout = read_layout(source, info, sfreq=runs[0].sfreq if options else None)
    layout = replace(layout, trigger=next(iter(layout.trigger_channels), None))
    predictions: dict[int, str] = {}

    def publish(decision: Decision) -> float:
        if decision.prediction:
            predictions[decision.trial] = decision.prediction
        return 0.0

    markers = broadcast.markers.source if broadcast.markers else None
    marker_format = MarkerFormat.of(markers, None, flashes=info.paradigm == "p300")
    session = Session(decoder, layout, plan, calibration, publish, lambda _: None, marker_format)
    broadcast.play_into(session, tick=0.5)
    return predictions, list(session.notices)


def main() -> None:
    cfg = configuration(["experiment=fit", *sys.argv[1:]])
    dataset = load_data(cfg)
    complete(cfg, paradigm=dataset[0].info.paradigm, simulated=dataset[0].info.simulated)
    _, subjects = list_subjects(resolve_settings(plain(cfg.data)), Findings())
    targets = select_names("subject", cfg.targets, [subject.name for subject in subjects])
    pipeline, rows = build_pipelines(cfg)[0], []
    sources = [each for each in dataset if each.subject not in targets]
    decoder = Decoder.fit(pipeline.name, pipeline.method, sources)
    warnings.simplefilter("ignore")
    for subject in (each for each in subjects if each.name in targets):
        session = next(each for each in dataset if each.subject == subject.name)
        runs = [run for run in subject.read() if run.session == session.session]
        size = first_trials(session, cfg.calibration)
        clean = decode_recording(copy.deepcopy(decoder), session, size).table
        for case in CASES:
            predictions, notices = decode(copy.deepcopy(decoder), runs, case, size)
            live = clean["trial"].map(predictions)
            row = {
                "decided": live.notna().mean(),
                "the same": np.mean(live == clean["prediction"]),
                "accuracy": score(live, clean["label"]),
                "clean accuracy": score(clean["prediction"], clean["label"]),
            }
            rows.append({"habit": case, **row})
            print(f"{subject.name}, {case}:", *notices, file=sys.stderr, flush=True)
    print((100 * pd.DataFrame(rows).groupby("habit", sort=False).mean()).round(1).to_string())


def score(predictions: pd.Series, labels: pd.Series) -> float:
    """A trial without a decision counts as wrong."""
    return float(balanced_accuracy((predictions == labels).to_numpy(), labels.to_numpy(str)))


if __name__ == "__main__":
    main()
