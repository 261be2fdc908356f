"""Score `eegtl live --commands`: hits, their delay, and false commands a minute of rest.

Takes train.py's settings, for continuous recordings whose rest is marked `T0` or has the class
`rest`. A third of the people at a time are decoded, by a decoder that is fitted on the others and
not calibrated. A person's stretches of rest are joined. Its first minute sets the threshold and
the remainder counts the false commands, and then the same with its last minute. If there is less
than two minutes, each half does. The windows' probabilities are kept in `out`.

The threshold's rule was set on every other person, from the first. The table has both groups.
"""

import copy
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eegtl import Decoder
from eegtl.api.build import build_pipelines, complete, load_data
from eegtl.api.compose import configuration
from eegtl.api.configs import plain
from eegtl.arrays import FloatArray
from eegtl.data.channels import match_channels
from eegtl.data.load import list_subjects
from eegtl.data.markers import match_markers
from eegtl.data.recording import MICROVOLTS, Findings, Recording
from eegtl.data.settings import resolve_settings
from eegtl.decoding.commands import IDLE, REST_SECONDS, Commands

EVERY = 0.5
RATES = (0.5, 1.0, 2.0)
# When a command answers a trial, in seconds from its marker. Kalunga's trials last 6.5 s without
# a rest between them, and for 1.5 s the windows still show the one before.
ANSWERS = {"mi": (0.0, 4.6), "ssvep": (1.5, 7.0)}
FADE = 0.1


def microvolts(run: Recording, decoder: Decoder) -> FloatArray:
    signal = run.signal[match_channels(decoder.info.ch_names, run.ch_names)]
    return signal * MICROVOLTS[run.unit or "uV"]


def labelled(run: Recording, decoder: Decoder) -> list[tuple[int, str]]:
    """Return the sample and the class of each trial, rest included."""
    markers = run.markers or ()
    classes = match_markers(markers, decoder.info.markers | {"T0": "rest"})
    pairs = zip(np.asarray(run.samples).tolist(), markers, strict=True)
    return [(sample, classes[marker]) for sample, marker in pairs if marker in classes]


def rest_of(runs: Sequence[Recording], decoder: Decoder) -> FloatArray:
    """Join the stretches from a marker of rest to the next task, fading each into the next."""
    joined = np.zeros((len(decoder.info.ch_names), 0))
    for run in runs:
        signal, trials = microvolts(run, decoder), labelled(run, decoder)
        angles = np.linspace(0, np.pi / 2, round(FADE * run.sfreq))
        start = None
        for sample, label in trials:
            if label == "rest":
                start = sample if start is None else start
            elif start is not None:
                piece = signal[:, start:sample] - signal[:, start:sample].mean(axis=1)[:, None]
                if joined.size:  # sine and cosine keep the power
                    piece[:, : len(angles)] *= np.sin(angles)
                    piece[:, : len(angles)] += joined[:, -len(angles) :] * np.cos(angles)
                joined, start = np.hstack([joined[:, : -len(angles)], piece]), None
    return joined


def decode(decoder: Decoder, runs: Sequence[Recording]) -> dict[str, np.ndarray]:
    """Stream the rest, and then the runs as they were recorded."""
    sfreq, (start, end) = runs[0].sfreq, decoder.info.window or (0, 0)
    if decoder.info.dataset == "physionet_mi":
        runs = runs[1::2]  # in the others, the movements are executed
    pieces, cues = [rest_of(runs, decoder)], []
    for run in runs:
        pieces.append(np.full((len(pieces[0]), round(2 * sfreq)), np.nan))
        before = sum(piece.shape[1] for piece in pieces)
        cues += [(before + at, label) for at, label in labelled(run, decoder) if label != "rest"]
        pieces.append(microvolts(run, decoder))
    stream = copy.deepcopy(decoder).stream(sfreq=sfreq, every=EVERY)
    decisions = stream.push(np.hstack(pieces))
    ends = np.array([stream.window_end(each) for each in decisions])
    return {
        "probabilities": np.array([each.probabilities for each in decisions]),
        "times": ends / sfreq,
        "at_rest": ends < pieces[0].shape[1],
        "cue_times": np.array([sample for sample, _ in cues]) / sfreq,
        "cue_labels": np.array([label for _, label in cues]),
        "classes": np.array(decoder.classes),
        "window": np.array(end - start),
    }


def scores(trace: dict[str, np.ndarray], paradigm: str, rate: float) -> Iterator[dict[str, float]]:
    """Yield the counts with the rest's start, and then its end, as what sets the threshold."""
    rest = trace["probabilities"][trace["at_rest"]]
    classes, window = trace["classes"].tolist(), float(trace["window"])
    settling = Commands(classes, EVERY, window, rate).rest_left - REST_SECONDS
    size = min(round((settling + REST_SECONDS) / EVERY), len(rest) // 2)
    earliest, latest = ANSWERS[paradigm]
    for setting, counting in ((rest[:size], rest[size:]), (rest[-size:], rest[:-size])):
        commands = Commands(classes, EVERY, window, rate, size * EVERY - settling)
        for probabilities in setting:
            commands.add(probabilities)
        assert not commands.resting
        at_rest = copy.deepcopy(commands)
        n_false = sum(at_rest.add(probabilities) != IDLE for probabilities in counting)

        times = trace["times"][~trace["at_rest"]]
        sent = np.array([commands.add(each) for each in trace["probabilities"][~trace["at_rest"]]])
        delays, n_wrong = [], 0
        for time, label in zip(trace["cue_times"], trace["cue_labels"], strict=True):
            in_time = (times > time + earliest) & (times <= time + latest)
            during = np.flatnonzero(in_time & (sent != IDLE))
            if len(during) and sent[during[0]] == label:
                delays.append(times[during[0]] - time)
            elif len(during):
                n_wrong += 1
        yield {
            "false": n_false,
            "minutes": len(counting) * EVERY / 60,
            "trials": len(trace["cue_times"]),
            "hits": len(delays),
            "wrong": n_wrong,
            "delays": sum(delays),
        }


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    keys = ["people", "asked"]
    totals = rows.groupby(keys).sum(numeric_only=True)
    each = rows.groupby([*keys, "subject"]).sum(numeric_only=True)
    rates = (each["false"] / each["minutes"]).groupby(keys)
    return pd.DataFrame(
        {
            "false a minute": totals["false"] / totals["minutes"],
            "lowest": rates.min(),
            "highest": rates.max(),
            "minutes": totals["minutes"],
            "hits, %": 100 * totals["hits"] / totals["trials"],
            "wrong, %": 100 * totals["wrong"] / totals["trials"],
            "delay, s": totals["delays"] / totals["hits"],
        }
    )


def main() -> None:
    cfg = configuration(["experiment=fit", *sys.argv[1:]])
    dataset = load_data(cfg)
    paradigm = dataset[0].info.paradigm
    complete(cfg, paradigm=paradigm, simulated=dataset[0].info.simulated)
    _, subjects = list_subjects(resolve_settings(plain(cfg.data)), Findings())
    pipeline, rows = build_pipelines(cfg)[0], []
    Path(cfg.out).mkdir(parents=True, exist_ok=True)
    for held_out in (subjects[fold::3] for fold in range(3)):
        sources = [each for each in dataset if each.subject not in {s.name for s in held_out}]
        decoder = None
        for subject in held_out:
            position = subjects.index(subject)
            path = Path(cfg.out) / f"windows_{position}.npz"
            if not path.exists():
                method = copy.deepcopy(pipeline.method)
                decoder = decoder or Decoder.fit(pipeline.name, method, sources)
                with warnings.catch_warnings(action="ignore"):
                    np.savez(path, allow_pickle=False, **decode(decoder, list(subject.read())))
                print(f"{subject.name} is decoded.", file=sys.stderr, flush=True)
            trace = dict(np.load(path))
            about = {
                "subject": subject.name,
                "people": "others" if position % 2 else "set the rule",
            }
            for rate in RATES:
                rows += [about | {"asked": rate} | row for row in scores(trace, paradigm, rate)]
    print(summary(pd.DataFrame(rows)).round(2).to_string())


if __name__ == "__main__":
    main()
