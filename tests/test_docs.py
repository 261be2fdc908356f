"""The manual's examples run, at a small budget, and its links lead somewhere."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import pytest
import yaml

import eegtl
from eegtl.api.build import build_pipelines, complete
from eegtl.api.compose import configuration
from eegtl.api.configs import options
from eegtl.cli.main import _parse, main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.M | re.S)
SMALL = ["trainer.max_epochs=1", "jobs=1"]
# The title of a block that needs a download, a cluster, real EEG or minutes. Such commands are
# checked without being run, and so are all those of the page of measurements.
NOT_RUN = "Not run in CI"


def write_recording(path, subject=7):
    eegtl.simulated_raw(subject, n_trials=40).export(path, verbose="error")


def write_recordings(folder):
    folder.mkdir()
    (folder / "dataset.yaml").write_text("paradigm: mi\npattern: S{subject}.edf\nwindow: [0, 2]\n")
    for subject in (1, 2, 3):
        write_recording(folder / f"S{subject}.edf", subject)


def copy_run(name):
    return partial(shutil.copytree, ROOT / "tests" / "fixtures" / "format1" / name)


# What the manual takes the reader to have.
READERS_FILES = {
    "my_recordings": write_recordings,
    "newcomer.edf": write_recording,
    "runs/a": copy_run("run"),
    "runs/b": copy_run("rerun/run"),
}


def blocks(page):
    text = page.read_text(encoding="utf-8")
    found = BLOCK.findall(text)
    assert text.count("```") == 2 * len(found), "a block is indented or names no language"
    return found


def commands(code):
    """Return each command of a shell block as a list of words."""
    lines = code.replace("\\\n", " ").splitlines()
    return list(filter(None, (shlex.split(line, comments=True) for line in lines)))


def run_command(words):
    for path in {word.rpartition("=")[2] for word in words} & READERS_FILES.keys():
        if not Path(path).exists():
            READERS_FILES[path](Path(path))
    match words:
        case ["scripts/test"]:
            pass  # runs these tests
        case ["eegtl", "train", *rest] | ["scripts/run", *rest]:
            few = [] if "experiment=fit" in rest else ["targets=[1]"]
            own = [word for word in rest if not word.startswith("trainer.max_epochs=")]
            assert main(["train", *SMALL, *few, *own]) == 0, words
        case ["eegtl", *rest]:
            assert main(rest) == 0, words
        case ["python", "scripts/benchmark.py", "--tiny", *_]:
            subprocess.run([sys.executable, *words[1:]], cwd=ROOT, check=True)
        case _:
            pytest.fail(f"Nothing runs `{' '.join(words)}`. Title its block {NOT_RUN!r}.")


def check_command(words):
    match words:
        case ["eegtl", "train", *rest]:
            check_settings(rest)
        case ["eegtl", *rest]:
            _parse(rest)
        case ["python", "scripts/live_accuracy.py", *rest]:
            check_settings(rest)
        case ["python", "scripts/live_habits.py" | "scripts/live_commands.py", *rest]:
            check_settings(rest)
        case ["python", script, *_]:
            assert (ROOT / script).is_file(), words
        case _:
            pytest.fail(f"Nothing checks `{' '.join(words)}`.")


def check_settings(arguments):
    """The settings exist, and the pipelines build."""
    first_of_each_sweep = [
        re.sub(
            r"range\((\d+).*", r"\1", word if re.search(r"=[\[{'\"]", word) else word.split(",")[0]
        )
        for word in arguments
        if word != "-m"
    ]
    cfg = configuration(first_of_each_sweep)
    complete(cfg, paradigm=cfg.get("paradigm", {}).get("name", "mi"), simulated=False)
    assert build_pipelines(cfg)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(eegtl.registry, "added", {})
    namespace = {}
    for language, title, code in blocks(page):
        if "." in title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python" and not title:
            exec(compile(code, page.name, "exec"), namespace)
        elif language in ("bash", "sh"):
            skipped = title == NOT_RUN or page.name == "measurements.md"
            for words in commands(code):
                (check_command if skipped else run_command)(words)
        else:
            check_syntax(language, code)


def check_syntax(language, code):
    """For sketches and excerpts, which cannot run by themselves."""
    parsers = {"python": ast.parse, "yaml": yaml.safe_load, "toml": tomllib.loads, "text": str}
    assert language in parsers, f"Nothing checks a block of {language}."
    parsers[language](code)


def test_an_unknown_command_is_not_passed_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for step in (run_command, check_command):
        with pytest.raises(pytest.fail.Exception, match="Nothing"):
            step(["egtl", "train"])
    with pytest.raises(eegtl.EegtlError, match="fold"):
        check_command(["eegtl", "train", "fold=3"])
    with pytest.raises(AssertionError):
        run_command(["eegtl", "report", "runs/none"])


def test_every_pipeline_and_public_name_is_listed():
    pipelines, reference = (
        (ROOT / "docs" / name).read_text(encoding="utf-8")
        for name in ("choosing.md", "reference.md")
    )
    first_cells = "".join(re.findall(r"^\|([^|]*)", pipelines, re.M))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(options("pipeline"))
    assert sorted(re.findall(r"^::: eegtl\.(\w+)", reference, re.M)) == sorted(eegtl.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
