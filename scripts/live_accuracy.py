"""Score decoders where live use differs from an evaluation: a lost channel, and sliding windows.

Takes train.py's settings, for continuous recordings. A third of the people at a time are decoded,
by a decoder that is fitted on the others. Networks are kept in `out`.
"""

import copy
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegtl import Decoder, Trials
from eegtl.api.build import build_pipelines, complete, load_data
from eegtl.api.compose import configuration
from eegtl.api.configs import plain
from eegtl.data.calibration import first_trials
from eegtl.data.channels import match_channels
from eegtl.data.load import list_subjects
from eegtl.data.markers import match_markers
from eegtl.data.recording import MICROVOLTS, Findings, Recording
from eegtl.data.settings import resolve_settings
from eegtl.evaluation.run_folder import RunFolder
from eegtl.methods.base import balanced_accuracy
from eegtl.training.workspace import Workspace

EVERY = 1.0
SHIFTS = (-2, -1, 0, 1, 2)  # in seconds, from where a trial's window lies


def with_a_channel_lost(decoder: Decoder, session: Trials) -> dict[str, float]:
    """Calibrate on all channels, and then lose each in turn."""
    size = first_trials(session, decoder.calibration)
    calibrated, test = copy.deepcopy(decoder).calibrate(session[:size]), session[size:]

    def score(probabilities: np.ndarray) -> float:
        return float(balanced_accuracy(probabilities.argmax(axis=1) == test.labels, test.labels))

    estimated, flat = [], []
    for row in range(test.X.shape[1]):
        broken = replace(test.unlabelled(), X=test.X.copy())
        broken.X[:, row] = 0
        estimated.append(score(copy.deepcopy(calibrated).predict_proba(broken)))
        flat.append(score(copy.deepcopy(calibrated.method).predict_proba(broken)))
    return {
        "all channels": score(calibrated.predict_proba(test)),
        "one left flat": float(np.mean(flat)),
        "one estimated": float(np.mean(estimated)),
        **{f"{name} estimated": s for name, s in zip(test.info.ch_names, estimated, strict=True)},
    }


def with_sliding_windows(decoder: Decoder, runs: Sequence[Recording]) -> dict[str, float]:
    """Stream a session without calibration: once with its markers, and once without."""
    info, sfreq = decoder.info, runs[0].sfreq
    pieces: list[np.ndarray] = []
    cues = []
    for run in runs:
        start, markers = sum(piece.shape[1] for piece in pieces), run.markers or ()
        classes = match_markers(markers, info.markers)
        pairs = zip(np.asarray(run.samples), markers, strict=True)
        cues += [(start + at, classes[marker]) for at, marker in pairs if marker in classes]
        signal = run.signal[match_channels(info.ch_names, run.ch_names)]
        gap = np.full((len(signal), round(2 * sfreq)), np.nan)
        pieces += [signal * MICROVOLTS[run.unit or "uV"], gap]
    samples, labels = map(np.array, zip(*cues, strict=True))

    def scores(every: float | None, shifts: Sequence[int]) -> list[float]:
        stream = copy.deepcopy(decoder).stream(sfreq=sfreq, every=every)
        decisions = stream.push(np.hstack(pieces), [] if every else cues)
        places, result = np.array([each.sample for each in decisions]), []
        for shift in shifts:
            nearest = np.abs(places - (samples[:, None] + shift * sfreq)).argmin(axis=1)
            named = np.array([decisions[index].prediction or "" for index in nearest])
            decided = named != ""
            result.append(float(balanced_accuracy((named == labels)[decided], labels[decided])))
        return result

    names = ["markers", *(f"sliding, {shift:+} s" for shift in SHIFTS)]
    return dict(zip(names, scores(None, [0]) + scores(EVERY, SHIFTS), strict=True))


def main() -> None:
    cfg = configuration(["experiment=fit", *sys.argv[1:]])
    dataset = load_data(cfg)
    complete(cfg, paradigm=dataset[0].info.paradigm, simulated=dataset[0].info.simulated)
    _, subjects = list_subjects(resolve_settings(plain(cfg.data)), Findings())
    options = {
        "calibration": cfg.calibration,
        "workspace": Workspace(RunFolder(Path(cfg.out)).models),
    }
    rows = []
    for pipeline in build_pipelines(cfg):
        for held_out in (subjects[fold::3] for fold in range(3)):
            sources = [each for each in dataset if each.subject not in {s.name for s in held_out}]
            decoder = Decoder.fit(pipeline.name, copy.deepcopy(pipeline.method), sources, **options)
            for subject in held_out:
                recordings = list(subject.read())
                for session in (each for each in dataset if each.subject == subject.name):
                    runs = [run for run in recordings if run.session == session.session]
                    with warnings.catch_warnings(action="ignore"):
                        row = with_sliding_windows(decoder, runs)
                        row |= with_a_channel_lost(decoder, session)
                    print(f"{pipeline.name}: {session.name} is done.", file=sys.stderr, flush=True)
                    rows.append({"pipeline": pipeline.name, "subject": subject.name, **row})
    table = pd.DataFrame(rows).groupby(["pipeline", "subject"]).mean().groupby("pipeline").mean()
    print((100 * table.T).round(1).to_string())


if __name__ == "__main__":
    main()
