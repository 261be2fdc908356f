"""`data.reject`, and what `inspect` says of loud trials."""

import re

import numpy as np
import pytest

import eegtl
from eegtl import EegtlError
from eegtl.cli.inspect import inspect_folder
from eegtl.cli.main import main
from eegtl.evaluation.tables import read_table


@pytest.fixture
def folder(tmp_path):
    """Easy classes, with a burst in one calibration trial and one test trial of each person."""
    random, y = np.random.default_rng(0), np.arange(48) % 2
    for subject in "123":
        X = random.normal(0, 10, (48, 4, 128))
        X[np.arange(48), y] *= 1.5
        X[[4, 30], random.integers(2), :32] += random.normal(0, 1000, (2, 32))
        np.savez(tmp_path / f"S{subject}.npz", X=X, y=y, sfreq=128)
    (tmp_path / "dataset.yaml").write_text("{pattern: 'S{subject}.npz', band: null}")
    return tmp_path


def scores(folder, out, reject):
    settings = {"data.path": str(folder), "jobs": 1, "targets": [1], "data.reject": reject}
    return eegtl.run(pipelines=["ea_tangent", "csp_lda"], out=out, overrides=settings)


@pytest.mark.parametrize("reject", [True, 300])
def test_loud_trials_leave_training_and_calibration_but_not_the_test(folder, reject, monkeypatch):
    monkeypatch.setattr("eegtl.api.job._report", lambda *arguments: None)
    out = folder.parent / f"run-{reject}"
    results = scores(folder, out, reject)
    assert (results["score"] > 0.95).all()
    assert (results["n_test"] == 24).all()
    counts = read_table(out / "diagnostics.csv").groupby("name")["value"].first()
    assert float(counts["rejected_source_trials"]) == 4
    assert float(counts["rejected_calibration_trials"]) == 1
    assert scores(folder, out, False)["score"].mean() < 0.9


@pytest.mark.parametrize(
    ("reject", "message"), [(2e-4, "leaves out every source trial"), ("loud", "data.reject must")]
)
def test_a_limit_that_cannot_be_meant_is_refused(folder, reject, message):
    with pytest.raises(EegtlError, match=message):
        scores(folder, folder.parent / "refused", reject)


def test_inspect_counts_and_shows_them(folder):
    text = inspect_folder(folder, {})
    assert re.search(r" loud\n +1 +1 .* 2\n", text)
    assert "6 loud trial(s)" in text
    assert "subject 1, session 1, trials 5, 31 are far larger than the others" in text
    assert "loud trial(s)" not in inspect_folder(folder, {"reject": 1e5})
    assert not main(["inspect", str(folder), "--html", str(folder / "page.html")])
    assert "Loud trials, by subject" in (folder / "page.html").read_text(encoding="utf-8")
