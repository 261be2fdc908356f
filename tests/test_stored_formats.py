"""What released versions stored must open in every later one. Never regenerate these fixtures.

tests/fixtures/format1 was made from simulated data. Each decoder was saved in mid-stream, and
expected.json has what it answered for the next trials, which are in trials.safetensors.
Its folder `varied` adds well-trained networks and settings that are not the defaults, and
`rerun` has a run folder with the trials and the command that made it.

tests/fixtures/format2 has decoders of commit d36caa1, fitted on three simulated subjects and saved
in the middle of the fourth's stream. Its run folders are in test_released_keys.py.
"""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file

import eegtl
from eegtl.cli.main import main
from eegtl.evaluation.run_folder import RunFolder
from eegtl.evaluation.tables import read_table

FORMAT_1 = Path(__file__).parent / "fixtures" / "format1"
EXPECTED = json.loads((FORMAT_1 / "expected.json").read_text())
RECALIBRATED = json.loads((FORMAT_1 / "recalibrated.json").read_text())
TRIALS = load_file(FORMAT_1 / "trials.safetensors")
VARIED = FORMAT_1 / "varied"
VARIED_EXPECTED = json.loads((VARIED / "expected.json").read_text())
VARIED_TRIALS = load_file(VARIED / "trials.safetensors")
FORMAT_2 = FORMAT_1.with_name("format2")
FORMAT_2_EXPECTED = json.loads((FORMAT_2 / "expected.json").read_text())
TOLERANCE = 1e-3


@pytest.mark.parametrize("name", EXPECTED)
def test_a_format_1_decoder_answers_as_it_did_and_can_be_recalibrated(name):
    decoder = eegtl.load(FORMAT_1 / "decoders" / name)
    X, y = (TRIALS[f"{decoder.info.paradigm}_{part}"] for part in "Xy")
    # These networks are barely trained: some answers differ between trials by only 0.003.
    np.testing.assert_allclose(decoder.predict_proba(X[-3:]), EXPECTED[name], atol=1e-4)
    decoder.calibrate(X[:-3], y[:-3])
    np.testing.assert_allclose(decoder.predict_proba(X[-3:]), RECALIBRATED[name], atol=TOLERANCE)


@pytest.mark.parametrize("name", VARIED_EXPECTED)
def test_a_varied_decoder_answers_as_it_did_also_after_recalibration(name):
    runpy.run_path(str(VARIED / "lab_methods.py"), run_name="lab_methods")
    expected = VARIED_EXPECTED[name]
    X, y = (VARIED_TRIALS[f"{expected['trials']}_{part}"] for part in "Xy")
    decoder = eegtl.load(VARIED / "decoders" / name)
    assert decoder.calibrated == (expected["next"] is not None)
    if decoder.calibrated:
        np.testing.assert_allclose(decoder.predict_proba(X[-12:]), expected["next"], atol=TOLERANCE)
    decoder.calibrate(X[6:-12], y[6:-12])
    np.testing.assert_allclose(
        decoder.predict_proba(X[-12:]), expected["recalibrated"], atol=TOLERANCE
    )


@pytest.mark.parametrize("name", FORMAT_2_EXPECTED)
def test_a_format_2_decoder_answers_as_it_did_also_after_recalibration_and_saving(name, tmp_path):
    expected = FORMAT_2_EXPECTED[name]
    with np.load(FORMAT_2 / expected["trials"] / "S4.npz") as trials:
        X, y = trials["X"], trials["y"]
    decoder = eegtl.load(FORMAT_2 / "decoders" / name)
    np.testing.assert_allclose(decoder.predict_proba(X[-12:]), expected["next"], atol=TOLERANCE)
    decoder.calibrate(X[-48:-12], y[-48:-12]).save(tmp_path / "again")
    answers = eegtl.load(tmp_path / "again").predict_proba(X[-12:])
    np.testing.assert_allclose(answers, expected["recalibrated"], atol=TOLERANCE)


@pytest.mark.parametrize("decoders", [VARIED_EXPECTED, FORMAT_2_EXPECTED], ids=["varied", "2"])
def test_no_constant_answer_would_pass(decoders):
    for name, expected in decoders.items():
        for answers in filter(None, (expected["next"], expected["recalibrated"])):
            assert np.ptp(answers, axis=0).max() > 300 * TOLERANCE, name


@pytest.mark.parametrize(
    "name", ["adabn", "finetune", "mcc", "t_time", "tuned", "vote_soft", "recommended"]
)
def test_weights_that_are_slightly_wrong_would_not_pass(name):
    decoder = eegtl.load(VARIED / "decoders" / name)
    for network in decoder.method.active_networks():
        for parameter in network.parameters():
            parameter.data *= 1.02
    answers = decoder.predict_proba(VARIED_TRIALS["mi_X"][-12:])
    assert np.abs(answers - VARIED_EXPECTED[name]["next"]).max() > 3 * TOLERANCE


def test_a_format_1_run_folder_opens_whole(tmp_path):
    run = shutil.copytree(FORMAT_1 / "run", tmp_path / "run")
    assert main(["report", str(run)]) == 0
    assert "ea_online" in (run / "report.html").read_text(encoding="utf-8")
    RunFolder(run).merge()
    for name in ("results.csv", "predictions.csv", "curves.csv"):
        stored = read_table(FORMAT_1 / "run" / name)
        pd.testing.assert_frame_equal(read_table(run / name)[list(stored)], stored)
    networks = [eegtl.load_network(folder) for folder in (run / "models").iterdir()]
    assert [type(network.module).__name__ for network in networks] == ["EEGNet"] * 2


@pytest.fixture
def rerun(tmp_path, monkeypatch):
    """Enter a copy of the stored run, and return the arguments of the command that made it."""
    monkeypatch.chdir(shutil.copytree(FORMAT_1 / "rerun", tmp_path / "rerun"))
    return Path("command.txt").read_text().split()[1:]


def written(folder):
    """When each finished piece of work and each trained network was last written."""
    files = [*Path(folder).glob("parts/*"), *Path(folder).glob("models/*/*.safetensors")]
    return {path: path.stat().st_mtime_ns for path in files}


def test_the_same_command_recomputes_nothing_in_a_format_1_run_folder(rerun):
    before = written("run")
    assert len(before) == 12
    assert main(rerun) == 0
    assert written("run") == before
    assert not Path("run/superseded").exists()
    for name in ("results.csv", "predictions.csv", "curves.csv"):
        stored = read_table(FORMAT_1 / "rerun" / "run" / name)
        pd.testing.assert_frame_equal(read_table(Path("run", name))[list(stored)], stored)


def test_a_further_pipeline_reuses_the_networks_of_a_format_1_run_folder(rerun):
    before = written("run")
    assert main([word.replace("none,ea_online", "ea_offline") for word in rerun]) == 0
    assert before.items() <= written("run").items()
    assert len(list(Path("run/models").iterdir())) == 6
    rows = read_table(Path("run/results.csv"))["pipeline"].value_counts()
    assert rows.to_dict() == {"none": 3, "ea_online": 3, "ea_offline": 3}


def test_a_new_revision_replaces_the_rows_of_a_format_1_run_folder(rerun, monkeypatch):
    before = written("run")
    monkeypatch.setattr(eegtl.SharedNetwork, "revision", 1, raising=False)
    assert main(rerun) == 0
    assert [path.parent.name for path in written("run").keys() - before] == ["parts"] * 6
    assert len(read_table(Path("run/results.csv"))) == 6
    assert Path("run/superseded/1/results.csv").exists()
