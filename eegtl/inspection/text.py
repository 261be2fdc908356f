"""`eegtl inspect`: what a dataset folder would load, and what looks wrong."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegtl.alignment.spd import covariances, principal_subspace
from eegtl.arrays import FloatArray
from eegtl.data.files.paths import suffix
from eegtl.data.load import load_with_findings
from eegtl.data.loud_trials import loud_trials
from eegtl.data.markers import match_markers
from eegtl.data.names import listing, natural_key, printable
from eegtl.data.recording import Findings
from eegtl.data.settings import DataSettings, resolve_settings, settings_for_file
from eegtl.data.trials import Trials

_TRIALS_FOR_RANK = 500


@dataclass(frozen=True, eq=False)
class Inspection:
    """A dataset as a run would load it, and what there is to say of it."""

    settings: DataSettings
    dataset: list[Trials]
    summary: str
    sessions: str
    warnings: list[str]

    def __str__(self) -> str:
        listed = ["Warnings:", *(f"- {warning}" for warning in self.warnings)]
        verdict = "\n".join(listed) if self.warnings else "No warnings."
        return "\n\n".join([self.summary, self.sessions, verdict])


def inspect(folder: Path, overrides: Mapping[str, Any]) -> Inspection:
    """Load the folder, or one file, as a run would, with `data.*` keys from `overrides`."""
    folder = Path(folder).expanduser()
    if folder.is_file() or suffix(folder) == ".mff":
        settings = settings_for_file(folder, overrides)
    else:
        settings = resolve_settings({"source": "files", **overrides, "path": folder})
    dataset, findings = load_with_findings(settings)
    warnings = findings.messages(max_places=6)
    if len({trials.subject for trials in dataset}) == 1 and settings.file is None:
        warnings.append("There is one subject only, and transfer between subjects needs two.")
    ranks = [_rank(trials) for trials in dataset]
    if min(ranks) < (n_chans := len(dataset[0].info.ch_names)) - 1 or len(set(ranks)) > 1:
        warnings.append(
            f"The rank goes down to {min(ranks)} of {n_chans}, as after ICA or with dead channels. "
            "Prefer pipelines that align: the others lose accuracy when people lack different "
            "directions."
        )
    summary = _summary(dataset, findings)
    sessions = _sessions(dataset, ranks, settings.reject)
    return Inspection(settings, dataset, summary, sessions, warnings)


def _summary(dataset: Sequence[Trials], findings: Findings) -> str:
    info, n_times = dataset[0].info, dataset[0].X.shape[-1]
    n_subjects = len({trials.subject for trials in dataset})
    classes = match_markers(findings.markers, info.events)
    markers = [
        f"{marker} x{findings.markers[marker]} ({classes.get(marker, 'ignored')})"
        for marker in sorted(findings.markers, key=lambda m: (m not in classes, natural_key(m)))
    ]
    recorded = listing(f"{rate:g}" for rate in sorted(set(findings.rates)))
    window = "{:g} to {:g} s".format(*info.window) if info.window else "as stored"
    band = "{:g} to {:g} Hz".format(*info.band) if info.band else "none: left as stored"
    lines = {
        "dataset": f"{info.dataset} ({info.paradigm})",
        "size": f"{n_subjects} subject(s), {len(dataset)} session(s), "
        f"{sum(map(len, dataset))} trials",
        "markers": listing(markers, 60),
        "channels": f"{len(info.ch_names)}: {' '.join(info.ch_names)}",
        "left out": ", ".join(dict.fromkeys(findings.left_out)),
        "rate": f"{info.sfreq:g} Hz (recorded at {recorded})",
        "window": f"{window}, {n_times} samples",
        "filter": band + (", causal" if info.band and info.causal else ""),
        "flicker": " ".join(f"{frequency:g} Hz" for frequency in info.frequencies),
        "speller": " ".join(info.grid),
    }
    return "\n".join(f"{name:<9} {printable(text)}" for name, text in lines.items() if text)


def _sample(trials: Trials) -> FloatArray:
    X = trials.X[:: 1 + len(trials) // _TRIALS_FOR_RANK]
    return X - X.mean(axis=-1, keepdims=True)


def _rank(trials: Trials) -> int:
    X = _sample(trials)
    return len(principal_subspace(covariances(X).mean(axis=0))[0]) if X.any() else 0


def _sessions(dataset: Sequence[Trials], ranks: Sequence[int], reject: float | bool) -> str:
    rows = [["subject", "session", *dataset[0].info.classes, "rank", "sd (uV)", "loud"]]
    for trials, rank in zip(dataset, ranks, strict=True):
        numbers = [*trials.class_counts(), rank, f"{_sample(trials).std():.4g}"]
        numbers.append(loud_trials(trials, reject).sum())
        rows.append([trials.subject, trials.session, *map(str, numbers)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(printable("  ".join(map(str.rjust, row, widths))) for row in rows)
