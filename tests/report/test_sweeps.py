"""A sweep's columns, its seeds, its tests and its chapter, on planted scores."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eegtl
from eegtl.api.overrides import Labels
from eegtl.evaluation.swept import split_label, swept_values, with_swept
from eegtl.evaluation.tables import read_table, write_table
from eegtl.report.drawing import short
from eegtl.report.page import write_report
from eegtl.report.runs import load_run
from eegtl.report.scores import comparisons
from eegtl.report.tables import score_table, summary_text
from eegtl.report.topics import diagnostics, sweep, training

RATES = [f"{name} [rate={rate}]" for name in ("none", "ea_online") for rate in (0.001, 0.01)]


@pytest.mark.parametrize(
    ("settings", "values"),
    [
        ({"block": 48, "trainer.rate": 1e-5}, {"block": 48, "trainer.rate": 1e-5}),
        ({"data.band": "[8,32]", "block": "null"}, {"data.band": "[8,32]", "block": "null"}),
        ({"a": [1, 2], "b": "x=1, y", "tag": "007"}, {"a": "[1, 2]", "b": "x=1, y", "tag": "007"}),
        ({"score": 1, "model": "deep"}, {"sweep.score": 1, "sweep.model": "deep"}),
        ({"extra_sources": "[" + "a," * 30 + "b]", "block": 2}, {"block": 2}),
        ({"calibration": 8}, {"calibration": 8}),
        ({"calibration": "[8,16]"}, {}),
    ],
)
def test_a_label_gives_back_its_settings(settings, values):
    labels = Labels.of(settings)
    for merged in ("", " [run b]"):
        names = f"my [eeg]{labels.dataset}{merged}", f"ea{labels.pipeline}{merged}"
        assert swept_values(*names) == values
        assert [split_label(name)[0] for name in names] == [f"my [eeg]{merged}", f"ea{merged}"]


def test_swept_text_stays_text_in_a_spreadsheet_and_in_python(tmp_path):
    table = pd.DataFrame({"pipeline": ["a [tag==1+1]", "a [tag=007]", "a [tag=NA]", "a"]})
    write_table(tmp_path / "results.csv", with_swept(table))
    assert "a [tag==1+1],'=1+1\n" in (tmp_path / "results.csv").read_text()
    tags = read_table(tmp_path / "results.csv")["tag"]
    assert list(tags.fillna("not swept")) == ["=1+1", "007", "NA", "not swept"]


def test_the_table_shows_how_far_the_seeds_are_apart(results, make_run):
    rows = results(pipelines=["none", "tangent"], subjects=2, seeds=(0, 1, 2))
    rows = rows[(rows["pipeline"] == "none") | (rows["seed"] == 0)]
    means, offsets = {0: 0.679, 1: 0.553, 2: 0.611}, {"1": 0.1, "2": -0.1}
    folder = make_run(rows.assign(score=rows["seed"].map(means) + rows["subject"].map(offsets)))
    table = score_table(comparisons(load_run(folder))[0])
    assert list(table["seeds"]) == ["3, sd 6.3", "1"]
    assert list(table["network"]) == ["eegnet", "none"]
    summary = eegtl.Results(folder).summary()
    assert summary.loc["none", "seed_sd"] == pytest.approx(np.std([*means.values()], ddof=1))
    assert "optimistic" not in summary_text(folder)


def test_any_two_rows_are_tested_and_the_pairs_are_counted(results, make_run):
    rows = results(pipelines=[*RATES[:2], "tangent"], subjects=7, models=("eegnet", "shallow"))
    rows = rows.drop(rows.query("model == 'shallow' and subject == '1'").index)
    run = eegtl.Results(make_run(rows))
    assert run.swept == ["rate"]
    assert run.rows().loc["none [rate=0.01], shallow", ["rate", "n"]].tolist() == [0.01, 6]

    pair = ["none [rate=0.001], shallow", "none [rate=0.01], eegnet"]
    scores = rows.pivot_table("score", "subject", ["pipeline", "model"]).dropna()
    difference = scores[RATES[1], "eegnet"] - scores[RATES[0], "shallow"]
    expected = stats.permutation_test([difference], np.mean, permutation_type="samples").pvalue
    (alone,) = run.compare(pair).itertuples()
    assert (alone.first, alone.n, alone.mean) == (pair[1], 6, pytest.approx(difference.mean()))
    assert alone.p == alone.p_holm == pytest.approx(expected)

    tests = run.compare()
    assert len(tests) == 5 * 4 / 2
    assert tests["p_holm"].min() == pytest.approx(10 * tests["p"].min())
    with pytest.raises(eegtl.EegtlError, match="Unknown row 'none'"):
        run.compare(["none", "tangent"])


def test_only_the_same_people_are_paired(results, make_run):
    names = ["a [data.resample=64]", "a [data.resample=128]", "a [data.seed=1]", "b"]
    run = eegtl.Results(make_run(pd.concat([results(["none"], dataset=name) for name in names])))
    assert run.compare()[["first", "second"]].to_numpy().tolist() == [
        [f"none, {names[1]}", f"none, {names[0]}"]
    ]


def test_the_score_is_drawn_against_the_swept_number(results, make_run):
    rows = results(pipelines=RATES, models=("eegnet", "shallow"), seeds=(0, 1))
    folder = make_run(rows)
    notice, plot, table = sweep.topics("demo", comparisons(load_run(folder)))["Sweep"]
    assert "optimistic" in notice.text
    assert notice.text in summary_text(folder)
    lines = {line.get_label(): line for line in plot.figure.axes[0].lines}
    assert len(lines) == 4 + 1
    own = rows[rows["pipeline"].isin(RATES[2:]) & (rows["model"] == "shallow")]
    expected = np.c_[[0.001, 0.01], 100 * own.groupby("pipeline")["score"].mean()]
    np.testing.assert_allclose(lines["ea_online, shallow"].get_xydata(), expected)
    assert len(table.cells.drop_duplicates(["pipeline", "network", "rate"])) == 8


def test_the_rows_of_a_sweep_stay_apart_and_stay_text(results, make_run):
    start = "ea_online [" + ", ".join(f"trainer.objective.setting_{i}=0.001" for i in range(4))
    names = [f"{start}, tag=<b>$x$</b>, n={n}]" for n in (1, 2)]
    assert short(names[0]) != short(names[1])
    folder = make_run(results(pipelines=names, subjects=3))
    page = write_report([folder], folder).read_text("utf-8")
    assert "<b>" not in page
    assert "<b>$x$</b>" in html.unescape(page)
    assert re.search(r"<h2[^>]*>demo, the sweep", page)


def test_the_report_shows_each_targets_choice(results, make_run):
    rows = results(pipelines=["ea_tuned"], subjects=2)
    chosen = {"drop_prob": ["0.25", "0.5"], "source_score": ["0.7", "0.8125"]}
    facts = pd.concat([rows.assign(name=name, value=values) for name, values in chosen.items()])
    (table,) = diagnostics.choices(comparisons(load_run(make_run(rows, diagnostics=facts)))[0])
    assert table.cells.to_numpy().tolist() == [["1", "0.25", "70.0"], ["2", "0.5", "81.2"]]


def test_logged_terms_are_drawn_and_swept_settings_are_not(results, make_run):
    labels = {"dataset": "demo", "model": "eegnet", "alignment": "ea", "kind": "shared"}
    losses = dict.fromkeys(("train_loss", "val_loss", "val_accuracy"), 0.5)
    curves = pd.DataFrame({"training": [*"aabb"], "epoch": [0, 1] * 2, "coral": [4, 2, 2, 0]})
    curves = curves.assign(**labels, **losses, rate=0.01)
    contents = load_run(make_run(results(pipelines=RATES), curves=curves))
    (comparison,) = comparisons(contents)
    (plot,) = training.terms(comparison, contents.curves, ["rate"])
    assert [axes.get_ylabel() for axes in plot.figure.axes] == ["train_loss", "coral"]
    assert list(plot.figure.axes[1].lines[0].get_ydata()) == [3, 1]
    assert not list(training.terms(comparison, contents.curves, ["rate", "coral"]))
