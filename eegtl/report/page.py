"""The HTML page, with its figures as SVG and its tables as LaTeX."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jinja2
import yaml

from eegtl import __version__
from eegtl.atomic import write_whole
from eegtl.evaluation.swept import swept_columns
from eegtl.outputs import check_output
from eegtl.report import drawing
from eegtl.report.combine import load_runs
from eegtl.report.items import LATEX_HEADER, Item, Notice, Plot, Table, to_latex
from eegtl.report.rows import people_of
from eegtl.report.runs import CLASSICAL, Dataset, RunTables
from eegtl.report.scores import Comparison, comparisons
from eegtl.report.topics import (
    calibration,
    cohort,
    diagnostics,
    overview,
    published,
    significance,
    speller,
    sweep,
    training,
    transfer,
)

_OUR_FILES = {"figures/*.svg": drawing.HEADER, "tables/*.tex": LATEX_HEADER}
# XML cannot hold these, not even escaped.
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_report(runs: Sequence[Path], out: Path) -> Path:
    """Write report.html, figures/*.svg and tables/*.tex to `out`, and return the page's path.

    Several runs are merged. Each file appears whole or not at all; figures and tables of an
    earlier report are removed, and other files are left alone.
    """
    out = Path(out)
    contents = load_runs(runs)
    if not (out / "run.json").exists():  # a run's own report is replaced even if it is damaged
        check_output("--out", out, mark=b"<title>eegtl report", inside="report.html")
    files = _Files()
    with drawing.style():
        chapters = list(_chapters(contents, files))
    files.texts["report.html"] = _page(contents, chapters)
    for name, text in files.texts.items():
        write_whole(out / name, _CONTROL_CHARACTERS.sub("\ufffd", text))
    for pattern, header in _OUR_FILES.items():
        for path in out.glob(pattern):
            stale = path.relative_to(out).as_posix() not in files.texts and path.is_file()
            if stale and path.read_bytes().startswith(header.encode()):
                path.unlink(missing_ok=True)
    return out / "report.html"


@dataclass
class _Files:
    """The texts to write, by path within the report's folder."""

    texts: dict[str, str] = field(default_factory=dict)

    def render(self, scope: str, items: Iterable[Item]) -> list[dict[str, Any]]:
        """Make each item's file, and return what the template shows of it."""
        shown: list[dict[str, Any]] = []
        for item in items:
            match item:
                case Notice():
                    shown.append({"notice": item})
                case Table():
                    file = self._add("tables", f"{scope} {item.name}", "tex", to_latex(item))
                    shown.append({"table": item, "file": file})
                case Plot():
                    svg = drawing.to_svg(item.figure, salt=f"{scope} {item.name}")
                    file = self._add("figures", f"{scope} {item.name}", "svg", drawing.HEADER + svg)
                    title = " ".join(item.figure.get_suptitle().split())
                    shown.append({"svg": svg, "title": title, "note": item.note, "file": file})
        return shown

    def _add(self, folder: str, name: str, suffix: str, text: str) -> str:
        stem = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[-120:].lstrip("-")
        path, copies = f"{folder}/{stem}.{suffix}", 1
        while path in self.texts:
            copies += 1
            path = f"{folder}/{stem}-{copies}.{suffix}"
        self.texts[path] = text
        return path


def _chapters(contents: RunTables, files: _Files) -> Iterator[dict[str, Any]]:
    """Yield, per dataset, what concerns all its networks and then a chapter for each.

    A sweep's chapter comes first: it may span several of these.
    """
    everything = comparisons(contents)
    by_people: dict[str, list[Comparison]] = {}
    for comparison in everything:
        by_people.setdefault(people_of(comparison.dataset.label), []).append(comparison)
    for people, members in by_people.items():
        title = replace(members[0].dataset, label=people).title
        sections = sweep.topics(title, members)
        yield from _chapter(f"{title}, the sweep", f"{people} sweep", sections, files, None)
    for label, dataset in contents.datasets.items():
        members = [each for each in everything if each.dataset is dataset]
        topics = {
            "Networks": overview.networks(members),
            "Published figures": published.accuracies(members),
        }
        yield from _chapter(dataset.title, label, topics, files, dataset)
        for comparison in members:
            scope = label if comparison.model == CLASSICAL else f"{label} {comparison.model}"
            yield from _chapter(
                comparison.title, scope, _topics(comparison, contents), files, dataset
            )
    topics = {"Significance": significance.across_datasets(everything)}
    yield from _chapter("Across datasets", "all", topics, files, None)


def _topics(comparison: Comparison, contents: RunTables) -> dict[str, Iterator[Item]]:
    return {
        "Calibration": calibration.curves(comparison),
        "Own sources": cohort.curves(comparison),
        "Scores": overview.scores(comparison),
        "Speller": speller.spelling(comparison),
        "Transfer": transfer.transfer(comparison),
        "Significance": significance.tests(comparison),
        "Search": diagnostics.choices(comparison),
        "Training": training.validation(comparison, contents.curves),
        "Logged terms": training.terms(
            comparison, contents.curves, swept_columns(contents.results)
        ),
        "Features": diagnostics.embeddings(comparison, contents.features),
        "Diagnostics": diagnostics.facts(comparison),
    }


def _chapter(
    title: str,
    scope: str,
    topics: dict[str, Iterator[Item]],
    files: _Files,
    dataset: Dataset | None,
) -> Iterator[dict[str, Any]]:
    sections = {
        name: shown for name, items in topics.items() if (shown := files.render(scope, items))
    }
    if sections:
        yield {"title": title, "dataset": dataset, "sections": sections}


def _page(contents: RunTables, chapters: list[dict[str, Any]]) -> str:
    accesses = set(contents.results["target_access"])
    return render(
        "eegtl.report", "report.html", contents=contents, chapters=chapters, accesses=accesses
    )


def render(package: str, template: str, **values: object) -> str:
    """Fill in one of a package's templates. Text is escaped, so that users' names stay text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["yaml"] = lambda value: yaml.safe_dump(
        value, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    return environment.get_template(template).render(version=__version__, **values)
