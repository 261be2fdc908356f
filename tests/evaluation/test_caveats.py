"""What a run says of its data, in its folder, its report and under its table."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import eegtl
from eegtl.data.alerts import warn_of_data
from eegtl.methods.base import Method
from eegtl.report.tables import summary_text
from tests.support import noise_trials


@dataclass
class Guess(Method):
    target_access = "none"
    complaint: str = ""

    def fit(self, sources, workspace=None):
        return self

    def predict_proba(self, trials):
        if self.complaint:
            warn_of_data(self.complaint)
        return np.tile([0.6, 0.4], (len(trials), 1))


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(data, method=None, report=False, **overrides):
        with monkeypatch.context() as patch:
            if not report:
                patch.setattr("eegtl.api.job._report", lambda *args, **kwargs: None)
            settings = {"jobs": 1, "calibration": 10, **overrides}
            eegtl.run(
                data, pipelines={"guess": method or Guess()}, out=tmp_path, overrides=settings
            )
        return summary_text(tmp_path)

    return run


def test_a_leak_is_named_wherever_the_scores_are_until_it_is_gone(run, tmp_path, capsys):
    first, second = noise_trials("1"), noise_trials("2")
    run([first, second, replace(first, subject="<b>")], report=True)
    assert "same signal" in capsys.readouterr().out
    assert "same signal" in (tmp_path / "run.json").read_text()
    page = (tmp_path / "report.html").read_text()
    assert page.index("same signal") < page.index("<nav>")
    assert "<b>" not in page
    assert "Warning" not in run([first, second])


def test_a_methods_warning_stays_with_its_stored_rows(run):
    data = [noise_trials("1"), noise_trials("2")]
    for _ in range(2):
        assert run(data, Guess("A trial is loud.")).count("A trial is loud.") == 1


def test_chance_is_the_share_of_the_commonest_class(run):
    y = (np.arange(30) % 5 == 0).astype(int)
    text = run([noise_trials("1", y=y), noise_trials("2", y=y)])
    assert "chance 80.0" in text
    assert "always naming the commonest scores 80.0%" in text
    assert "chance 50.0" in run([noise_trials("1"), noise_trials("2")])


def test_a_subject_who_is_not_tested_is_named(run):
    data = [noise_trials(subject, session) for subject, session in ("11", "12", "21", "22", "31")]
    text = run(data, protocol="cross_session")
    assert "subject 3 has one session and serves only as a source" in text


def test_a_calibration_that_lacks_a_class_is_named_in_any_pipeline(run):
    y = np.r_[np.zeros(4, int), np.arange(26) % 2]
    text = run([noise_trials("1", y=y), noise_trials("2")], calibration=4)
    assert "lacks a class: subject 1, session 1 (no b in 4 trials)." in text
