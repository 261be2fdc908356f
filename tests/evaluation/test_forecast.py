import io
import re
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from eegtl.api.build import with_borrowed
from eegtl.evaluation import forecast
from eegtl.evaluation.forecast import Ended, Forecast, Piece, Started, Watch, planned_steps
from eegtl.evaluation.protocols import Selection
from eegtl.progress import Stepped, listening, show_progress
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, noise_trials

# Two batches each, beside the validation trials.
SOURCES = [Selection(noise_trials(subject, n_trials=160)) for subject in "123"]


def plan(name, *overrides):
    method = make_pipeline(name, "mi", "trainer.max_epochs=10", *overrides).method
    return planned_steps(method, SOURCES)


def test_the_plan_counts_each_network_once():
    assert plan("ea_online") == plan("ea_offline") != plan("none")
    assert list(plan("ea_online", "n_seeds=2").values()) == [2 * 6 * 10]
    assert list(plan("vote1").values()) == [2 * 10] * 3
    assert list(plan("ea_online", "trainer.max_steps=20").values()) == [24]
    assert plan("ea_tangent") == {}


def test_the_steps_that_a_mixture_takes_are_those_planned(tmp_path):
    sessions = [noise_trials(subject, n_trials=40) for subject in "123"]
    sessions[2] = replace(sessions[2], info=replace(sessions[2].info, dataset="borrowed"))
    pipeline = make_pipeline("ea_online", "mi", "trainer.max_epochs=3", "trainer.batch_size=16")
    method, events = with_borrowed(pipeline, sessions[2:]).method, []
    planned = planned_steps(method, [*map(Selection, sessions)])
    with listening(events.append):
        method.fit(sessions, Workspace(tmp_path))
    # Each training's first step is not timed.
    assert sum(event.steps for event in events) == sum(planned.values()) - len(planned)


@pytest.mark.parametrize("name", ["ea_vote1_tuned", "none_tuned"])
def test_the_steps_that_a_search_takes_are_those_planned(name, tmp_path):
    sessions = [noise_trials(subject, n_trials=40) for subject in "123"]
    grid = ["search.individual_rates=[0.001,0.002]", "search.learning_rates=[0.001,0.002]"]
    budget = ["trainer.max_epochs=3", "trainer.max_steps=6", "trainer.batch_size=16"]
    method, events = make_pipeline(name, "mi", *grid, *budget).method, []
    planned = planned_steps(method, [*map(Selection, sessions)])
    with listening(events.append):
        method.fit(sessions, Workspace(tmp_path))
    n_trainings = len(list(tmp_path.iterdir()))
    assert sum(event.steps for event in events) == sum(planned.values()) - n_trainings


def test_the_time_left_follows_from_the_pace_of_the_first_steps():
    pieces = [Piece(trainings={fold: 1000}, n_jobs=2) for fold in "aabbcc"]
    estimate = Forecast(pieces)
    estimate.update(0, Started(), 0)
    estimate.update(0, Stepped(100, 5.0), 5)
    assert estimate.training_left() == pytest.approx(2900 * 0.05 / 2)
    estimate.update(0, Ended(8.0), 8)  # it stopped at a tenth, and spent 3 s on other things
    assert estimate.training_left() == pytest.approx(200 * 0.05 / 2)
    assert estimate.other_left(8) == pytest.approx(5 * 3 / 2)
    estimate.update(2, Started(), 8)
    estimate.update(2, Stepped(300, 15.0), 23)  # the next one does not stop as early
    assert estimate.training_left() == pytest.approx(1700 * 0.05 / 2)


@pytest.mark.parametrize(
    ("steps", "quick", "expected"),
    [
        (40_000, False, [("33 min", True)]),
        (40_000, True, [("33 min", False)]),
        (30_000, False, []),
        (0, False, [("39 min", False)]),
    ],
)
def test_a_long_run_says_so_once_in_its_first_minute(steps, quick, expected, monkeypatch, caplog):
    piece = Piece(trainings={"shared": steps} if steps else {})
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(forecast, "time", clock)
    with Watch([piece] * 60, quick=quick) as watch:
        watch(0, Started())
        watch(0, Stepped(100, 5.0))
        clock.monotonic = lambda: 40
        watch.refresh()
        watch.refresh()
    said = [(re.search(r"\d+ min", text)[0], "trainer=quick" in text) for text in caplog.messages]
    assert said == expected


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_gets_a_bar_and_a_log_gets_lines(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    show_progress()
    with Watch([Piece(fold=fold) for fold in "ab"], quick=False) as watch:
        watch(0, Started())
        watch(0, Ended(120.0))
        watch.refresh()
    text = screen.getvalue()
    assert "Fold 1/2 done after" in text
    assert "about 2 min left" in text
    assert ("\x1b[" in text, "left.\n" in text) == (terminal, not terminal)
