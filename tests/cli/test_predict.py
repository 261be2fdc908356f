import subprocess
import sys

import numpy as np
import pytest

from eegtl.cli.main import main
from eegtl.evaluation.tables import read_table
from tests.support import simulated


@pytest.mark.parametrize("pipeline", ["recommended", "ea_online"])
def test_a_new_process_predicts_what_the_evaluation_did(real_data, tmp_path, pipeline):
    folder = real_data / "physionet_mi"
    common = [
        "data=files",
        f"data.path={folder}",
        f"pipelines=[{pipeline}]",
        "trainer.max_epochs=1",
    ]
    fit = ["experiment=fit", "data.subjects=[1,2]", f"out={tmp_path / 'fit'}"]
    evaluate = ["data.subjects=[1,2,42]", "targets=[42]", "data.causal=true", f"out={tmp_path}"]
    assert main(["train", *common, *fit]) == main(["train", *common, *evaluate]) == 0

    command = [
        "predict",
        tmp_path / "fit" / "decoder",
        folder / "S042",
        "--out",
        tmp_path / "p.csv",
    ]
    done = subprocess.run([sys.executable, "-m", "eegtl", *command], capture_output=True, text=True)
    assert "On 66 labelled trials: accuracy" in done.stdout, done.stderr
    predicted, evaluated = read_table(tmp_path / "p.csv"), read_table(tmp_path / "predictions.csv")
    assert predicted[["trial", "prediction"]].equals(evaluated[["trial", "prediction"]])
    np.testing.assert_allclose(predicted["p_left_hand"], evaluated["p_left_hand"], atol=1e-5)


def test_a_speller_without_labels_gets_its_text(tmp_path, capsys):
    assert main(["train", "experiment=fit", "paradigm=p300", f"out={tmp_path}"]) == 0
    trials = simulated("p300", n_subjects=7, n_trials=720, causal=True)[-1]
    np.savez(
        tmp_path / "new.npz",
        X=trials.X,
        sfreq=trials.info.sfreq,
        ch_names=trials.info.ch_names,
        stimulus=trials.stimulus,
        character=trials.character,
    )
    arguments = ["predict", str(tmp_path), str(tmp_path / "new.npz"), "--out", f"{tmp_path}/p.csv"]
    assert main([*arguments, "--save", str(tmp_path / "mine")]) == 0
    text = capsys.readouterr().out.split("Text: ")[1].splitlines()[0]
    flashed = [
        np.unique(trials.stimulus[(trials.character == c) & (trials.y == 1)]) for c in range(12)
    ]
    truth = [trials.info.grid[row - 1][column - 7] for row, column in flashed]
    assert np.mean([a == b for a, b in zip(text, truth, strict=True)]) > 0.3
    assert list(read_table(tmp_path / "p.csv")) == [
        "trial",
        "prediction",
        "p_NonTarget",
        "p_Target",
        "loud",
    ]
