"""Small files with the structure that real amplifiers write, and made-up values."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eegtl
from eegtl import read_dataset
from eegtl.cli.main import main

FOLDER = Path(__file__).parent / "cases"
CASES = sorted(path.parent for path in FOLDER.glob("*/expected.json"))


@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_a_case_reads_as_expected(folder, caplog):
    expected = json.loads((folder / "expected.json").read_text())
    trials = read_dataset(folder)[0]
    info, onsets = trials.info, expected["first_onsets_s"]
    counts = dict(zip(info.classes, trials.class_counts().tolist(), strict=True))
    assert counts == expected["trials_per_class"]
    assert (len(info.ch_names), info.sfreq) == (expected["n_channels"], expected["sfreq"])
    assert expected["channels"] in (None, list(info.ch_names))
    if onsets:
        np.testing.assert_array_equal(trials.onset[:4], np.multiply(onsets, info.sfreq).round())
    spread = trials.X.std(axis=(0, 2))
    assert np.median(spread) == pytest.approx(expected["amplitude_uv"], rel=0.25)
    assert spread.max() < 2 * expected["amplitude_uv"]
    warnings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    for words in expected["should_warn"].split("; ") if "should_warn" in expected else ():
        assert any(words in warning for warning in warnings)
    assert bool(warnings) == ("should_warn" in expected)


def fit(name, out):
    settings = ["experiment=fit", "data=files", "pipelines=[ea_tangent_windows]", f"out={out}"]
    assert main(["train", f"data.path={FOLDER / name}", *settings]) == 0
    return out / "decoder", FOLDER / name / "new" / "newcomer.csv"


def test_a_newcomer_with_a_bad_channel_is_decoded(tmp_path, capsys):
    decoder, newcomer = fit("predict_with_one_bad_channel", tmp_path / "run")
    arguments = [decoder, newcomer, "--calibration", 4, "--out", tmp_path / "p.csv"]
    assert main(["predict", *map(str, arguments)]) == 0
    assert len(pd.read_csv(tmp_path / "p.csv")) == 8
    arguments = [decoder, newcomer, "--calibration", 1, "--out", tmp_path / "one.csv"]
    assert main(["predict", *map(str, arguments)]) == 0
    assert capsys.readouterr().err.count("The calibration lacks a class") == 1


def test_a_stream_merges_repeated_markers(tmp_path):
    decoder, newcomer = fit("stream_repeated_markers", tmp_path / "run")
    table = pd.read_csv(newcomer)
    markers = [(row, code) for row, code in enumerate(table["marker"]) if code]
    stream = eegtl.load(decoder).stream(calibration=4)
    assert len(stream.push(table[["C3", "Cz", "C4", "Pz"]].to_numpy().T, 2 * markers)) == 8


def test_differing_ranks_cost_little_and_a_short_session_ends_no_run(tmp_path, capsys):
    dataset = read_dataset(FOLDER / "rank_differs_between_people")
    dataset.append(replace(dataset[0], session="2")[:10])
    results = eegtl.run(dataset, pipelines=["ea_tangent"], out=tmp_path, overrides={"jobs": 1})
    assert results["score"].mean() > 0.85
    assert len(results) == 4
    assert "session 2 (10 trials)" in capsys.readouterr().err
