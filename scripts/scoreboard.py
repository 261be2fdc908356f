"""Run the field's baselines and the recommended pipelines on real EEG, and write the docs' table.

Finished rows are reused, and the table shows every run that is in --out, also of other sets.
With --stress it measures what real use does to them instead, and writes that table.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from hydra.core.override_parser.types import Quote, QuotedString

import eegtl
from eegtl.api.build import build_pipelines, build_study, complete, load_data
from eegtl.api.compose import configuration
from eegtl.api.overrides import Labels
from eegtl.atomic import write_whole
from eegtl.data.trials import Trials, by_subject
from eegtl.evaluation.access import guarded_probabilities, visible_calibration
from eegtl.evaluation.run_folder import RunFolder
from eegtl.evaluation.tables import read_table, write_table
from eegtl.methods.base import Method, balanced_accuracy, throwaway
from eegtl.report.runs import load_run
from eegtl.report.scores import GAIN, describe, per_subject
from eegtl.report.tables import mean_and_interval, percent
from eegtl.training.workspace import Workspace

HEADER = ("Dataset", "Calibration", "Baselines", "Pipeline", "Score", "Gain over the best")
PAGE = Path(__file__).parents[1] / "docs" / "measurements.md"


@dataclass(frozen=True)
class Contest:
    """One run folder: a dataset, a protocol, and who competes."""

    dataset: str
    calibration: int | None  # trials; None is the whole first session
    baselines: str
    ours: str = "recommended"
    settings: str = ""
    cut: str = ""  # what the settings leave of the dataset

    @property
    def protocol(self) -> str:
        return "cross_session" if self.calibration is None else "cross_subject"

    def folder(self, out: Path) -> Path:
        return out / f"{self.dataset}-{self.protocol}{'-cut' if self.cut else ''}"

    def words(self, datasets: Path) -> list[str]:
        path = QuotedString(str(datasets / self.dataset), Quote.single).with_quotes()
        words = ["data=files", f"data.path={path}", f"protocol={self.protocol}"]
        if self.calibration is not None:
            words.append(f"calibration={self.calibration}")
        return [*words, *self.settings.split()]


_MI = "ea_spectrogram recommended recommended_calibrated"
_CUT = "one channel, two targets"
_KALUNGA_CUT = "data.channels=[Oz] data.events={2:13,4:17} data.frequencies=[13,17]"
_MAMEM_CUT = "data.channels=[O1] data.events=[10,12] data.frequencies=[10,12]"
CONTESTS = (
    Contest("physionet_mi", 24, "csp_lda ea_csp_lda ea_online", _MI, "trainer=quick folds=6"),
    Contest("bci4_2b", 24, "csp_lda ea_csp_lda ea_online", _MI, "trainer=quick"),
    Contest("bci4_2b", None, "csp_lda ea_csp_lda", _MI, "trainer=quick"),
    Contest("akimpech_p300", 180, "lda xdawn_tangent", settings="data.sessions=[1]"),
    Contest("akimpech_p300", None, "lda xdawn_tangent"),
    Contest("unicorn_p300", 120, "lda xdawn_tangent"),
    Contest("kalunga_ssvep", 0, "fbcca"),
    Contest("kalunga_ssvep", None, "fbcca subject_wise"),
    Contest("kalunga_ssvep", 0, "fbcca", settings=_KALUNGA_CUT, cut=_CUT),
    Contest("mamem3_ssvep", 0, "fbcca"),
    Contest("mamem3_ssvep", None, "fbcca subject_wise"),
    Contest("mamem3_ssvep", 0, "fbcca", settings=_MAMEM_CUT, cut=_CUT),
)
# They share their trained networks with the contests above.
STRESSED = (
    Contest("physionet_mi", 24, "", "ea_spectrogram recommended", "trainer=quick folds=6"),
    Contest("bci4_2b", 24, "", "ea_spectrogram recommended", "trainer=quick"),
    Contest("akimpech_p300", 180, "", settings="data.sessions=[1] folds=4"),
    Contest("unicorn_p300", 120, ""),
    Contest("kalunga_ssvep", 24, ""),
    Contest("mamem3_ssvep", 24, ""),
)
DELAYS = {"80 ms late": 0.08, "150 ms late": 0.15}
STRESSES = ("One class", "80% one class", "Late run", "Bursts", "1 mV", *DELAYS)
_LONGEST_STREAM, _RUN_LENGTH = 720, 15


def run(contest: Contest, datasets: Path, out: Path, overrides: list[str]) -> None:
    eegtl.run(
        pipelines=f"{contest.baselines} {contest.ours}".split(),
        out=contest.folder(out),
        overrides=[*contest.words(datasets), *overrides],
    )


def rows(contest: Contest, out: Path) -> list[tuple[str, ...]]:
    """Return a row for each of our pipelines, or none unless all have scored the same subjects."""
    baselines, ours = contest.baselines.split(), contest.ours.split()
    if not (contest.folder(out) / "results.csv").exists():
        return []
    scores = per_subject(load_run(contest.folder(out)).results, "score")
    scores = scores.reindex(columns=baselines + ours)
    if scores.isna().any(axis=None):
        print(f"Left out, as it is unfinished: {contest.folder(out)}", file=sys.stderr)
        return []
    means = scores.mean()
    ranked = means[baselines].sort_values(ascending=False)
    gains = mean_and_interval(describe(scores.sub(scores[ranked.index[0]], axis=0), GAIN), "+")
    shared = (
        f"`{contest.dataset}` ({len(scores)}){contest.cut and ', '}{contest.cut}",
        "session 1" if contest.calibration is None else str(contest.calibration),
        ", ".join(f"`{name}` {percent(mean)}" for name, mean in ranked.items()),
    )
    return [
        (*(("",) * 3 if index else shared), f"`{name}`", percent(means[name]), gains[name])
        for index, name in enumerate(ours)
    ]


def stress(contest: Contest, datasets: Path, out: Path, overrides: list[str]) -> None:
    """Write a file per pipeline and seed, with a row for each target session and stress."""
    pipelines = f"pipelines=[{','.join(contest.ours.split())}]"
    words = [*contest.words(datasets), pipelines, *overrides]
    cfg = configuration(words)
    dataset = load_data(cfg)
    info = dataset[0].info
    delayed = {}
    if info.paradigm == "p300" and info.window is not None:
        for name, delay in DELAYS.items():
            window = [round(edge - delay, 6) for edge in info.window]
            for session in load_data(configuration(words, {"data.window": window})):
                delayed[name, session.name] = replace(session, info=info)
    if info.paradigm == "ssvep":  # whose sessions are too short to calibrate on and then thin
        dataset = [joined(sessions) for sessions in by_subject(dataset).values()]
    complete(cfg, paradigm=info.paradigm, simulated=info.simulated)
    study = build_study(cfg, dataset, build_pipelines(cfg), Labels())
    for pipeline in study.pipelines:
        found = []
        for fold in study.folds:
            sources = [source.trials() for source in fold.sources]
            pipeline.method.fit(sources, Workspace(RunFolder(contest.folder(out)).models))
            for case in fold.cases:
                late = {k: v for (k, name), v in delayed.items() if name == case.target.name}
                n_first = len(case.calibration.trials())
                for name, score in stress_scores(pipeline.method, case.target, n_first, late):
                    found.append({"subject": case.target.subject, "name": name, "score": score})
        file = out / "stress" / contest.dataset / f"{pipeline.name}-{cfg.seed}.csv"
        write_table(file, pd.DataFrame(found).assign(pipeline=pipeline.name))


def stress_scores(
    fitted: Method, session: Trials, n_first: int, delayed: dict[str, Trials]
) -> Iterator[tuple[str, float]]:
    """Yield the score of the stream as recorded, then how each stress changes it.

    A change compares the answers for the same trials, so that no choice of trials adds noise.
    """

    def calibrated(trials: Trials) -> Method:
        method = throwaway(fitted)
        method.calibrate(visible_calibration(method, trials[:n_first]))
        return method

    def rest(trials: Trials) -> Trials:
        # A speller's grid fixes the class ratio, so its structure cannot be kept.
        return replace(trials, stimulus=None, character=None)[n_first : n_first + _LONGEST_STREAM]

    def correct(method: Method, stream: Trials) -> np.ndarray:
        return guarded_probabilities(throwaway(method), stream).argmax(axis=1) == stream.labels

    def score(method: Method, stream: Trials) -> float:
        return float(balanced_accuracy(correct(method, stream), stream.labels))

    random = np.random.default_rng(list(session.name.encode()))
    method, stream = calibrated(session), rest(session)
    mixed = correct(method, stream)
    clean = float(balanced_accuracy(mixed, stream.labels))
    yield "Mixed", clean
    for name, order, n_scored in skewed_orders(stream.labels, random):
        skewed = correct(method, stream[order])
        yield name, skewed[-n_scored:].mean() - mixed[order[-n_scored:]].mean()

    noisy = with_bursts(session, [n_first // 2, *range(n_first + 10, len(session), 20)], random)
    yield "Bursts", score(calibrated(noisy), rest(noisy)) - clean
    deviation = max(1000, 20 * np.median(stream.X.std(axis=2)))  # some sets have other units
    noise = random.normal(0, deviation, stream.X[:1].shape).astype(np.float32)
    shaken = throwaway(method)
    guarded_probabilities(shaken, replace(stream[:1], X=stream.X[:1] + noise))
    yield "1 mV", score(shaken, stream) - clean
    for name, late in delayed.items():
        yield name, score(calibrated(late), rest(late)) - clean


def skewed_orders(
    y: np.ndarray, random: np.random.Generator
) -> Iterator[tuple[str, np.ndarray, int]]:
    """Favour each class in turn. Yield a name, the trials, and how many of the last count."""
    for label in np.unique(y):
        own, others = np.flatnonzero(y == label), np.flatnonzero(y != label)
        yield "One class", own, len(own)
        mostly = np.sort(np.r_[own, random.permutation(others)[: len(own) // 4]])
        yield "80% one class", mostly, len(mostly)
        run = own[-_RUN_LENGTH:]
        yield "Late run", np.r_[np.arange(run[0]), run], len(run)


def with_bursts(trials: Trials, chosen: list[int], random: np.random.Generator) -> Trials:
    """Add white noise of 20 standard deviations to a quarter of each chosen trial."""
    X, (n_chans, n_times) = trials.X.copy(), trials.X.shape[1:]
    deviations, length = np.median(X.std(axis=2), axis=0)[:, None], n_times // 4
    for index in chosen:
        start = random.integers(n_times - length)
        X[index, :, start : start + length] += random.normal(0, 20 * deviations, (n_chans, length))
    return replace(trials, X=X)


def joined(sessions: list[Trials]) -> Trials:
    X, y = (np.concatenate([getattr(each, name) for each in sessions]) for name in "Xy")
    return replace(sessions[0], X=X, y=y, onset=None)


def stress_rows(contest: Contest, out: Path) -> Iterator[tuple[str, ...]]:
    files = sorted((out / "stress" / contest.dataset).glob("*.csv"))
    if not files:
        return
    for pipeline, found in pd.concat(map(read_table, files)).groupby("pipeline"):
        means = found.pivot_table("score", "subject", "name").mean()
        changes = [f"{100 * means[name]:+.1f}" if name in means else "" for name in STRESSES]
        yield f"`{contest.dataset}`", f"`{pipeline}`", percent(means["Mixed"]), *changes


def table(out: Path, stressed: bool) -> str:
    header: tuple[str, ...] = HEADER
    if stressed:
        header = ("Dataset", "Pipeline", "Mixed", *STRESSES)
        body = [row for contest in STRESSED for row in stress_rows(contest, out)]
    else:
        body = [row for contest in CONTESTS for row in rows(contest, out)]
    if not body:
        raise eegtl.EegtlError(f"{out} holds no finished run.")
    head = f"| {' | '.join(header)} |\n{'|---' * len(header)}|\n"
    return head + "".join(f"| {' | '.join(row)} |\n" for row in body)


def write_between_markers(page: Path, name: str, text: str) -> None:
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, start, rest = page.read_text("utf-8").partition(opening)
    _, end, after = rest.partition(closing)
    if not end:
        raise eegtl.EegtlError(f"{page} needs the lines {opening} and {closing}, to write between.")
    write_whole(page, f"{before}{start}\n{text}{end}{after}")


def main(argv: list[str] | None = None) -> None:
    names = list(dict.fromkeys(contest.dataset for contest in CONTESTS))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", type=Path, help="the folder that holds the dataset folders")
    parser.add_argument("overrides", nargs="*", help="settings for every run, such as jobs=1")
    parser.add_argument(
        "--sets",
        nargs="*",
        choices=names,
        default=names,
        help="run only these, or with no name none",
    )
    parser.add_argument(
        "--stress", action="store_true", help="measure repeated commands, artefacts and delays"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/scoreboard"))
    parser.add_argument("--page", type=Path, default=PAGE, help="where the table goes")
    parsed = parser.parse_args(argv)
    if absent := [name for name in parsed.sets if not (parsed.datasets / name).is_dir()]:
        parser.error(f"{parsed.datasets} lacks {', '.join(absent)}. Name the others with --sets.")
    contests, measure = (STRESSED, stress) if parsed.stress else (CONTESTS, run)
    try:
        for contest in contests:
            if contest.dataset in parsed.sets:
                measure(contest, parsed.datasets, parsed.out, parsed.overrides)
        print(text := table(parsed.out, parsed.stress))
        write_between_markers(parsed.page, "stress" if parsed.stress else "scoreboard", text)
    except (eegtl.EegtlError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
