"""No command overwrites an input."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eegtl import EegtlError, load
from eegtl.cli.main import main
from eegtl.outputs import check_output

PREDICT = "predict fit person --calibration 4"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    random = np.random.default_rng(0)
    channels, classes = ["C3", "Cz", "C4"], ["left_hand", "right_hand"]
    for name in ("features/S1.csv", "features/S2.csv", "person/run1.csv", "person/run2.csv"):
        table = pd.DataFrame(10 * random.standard_normal((2000, 3)), columns=channels)
        table["time"], table["marker"] = np.arange(2000) / 100, ""
        table.loc[100:1800:200, "marker"] = np.resize(classes, 9)
        (folder / name).parent.mkdir(exist_ok=True)
        table.to_csv(folder / name, index=False)
    (folder / "features/dataset.yaml").write_text("pattern: S{subject}.csv\nwindow: [0, 1]")
    (folder / "report.html").write_text("<title>My thesis</title>")
    (folder / "link.csv").symlink_to(folder / "person/run1.csv")
    settings = [f"data.path={folder / 'features'}", "pipelines=[ea_tangent]", "calibration=4"]
    assert main(["train", "experiment=fit", *settings, f"out={folder / 'fit'}"]) == 0
    assert main(["train", *settings, "jobs=1", f"out={folder / 'run'}"]) == 0
    return folder


@pytest.fixture
def lab(original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "lab", symlinks=True))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        f"{PREDICT} --out person/run2.csv",
        f"{PREDICT} --out link.csv",
        f"{PREDICT} --out features/S1.csv",
        f"{PREDICT} --out features/dataset.yaml",
        f"{PREDICT} --out fit/decoder/decoder.json",
        f"{PREDICT} --out run/predictions.csv",
        f"{PREDICT} --out p.csv --save fit",
        f"{PREDICT} --out same --save same",
        "live fit --eeg amplifier --save fit",
        "inspect features --html report.html",
        "inspect features --html run/report.html",
        "report run --out .",
    ],
)
def test_a_users_file_is_not_overwritten(command, lab, capsys):
    before = contents()
    assert main(command.split()) == 1
    assert "would overwrite" in capsys.readouterr().err
    assert contents() == before


def test_the_decoder_in_use_is_kept_before_it_is_updated(lab):
    before = {path.name: path.read_bytes() for path in Path("fit/decoder").iterdir()}
    assert main(f"{PREDICT} --out p.csv --save fit/decoder".split()) == 0
    kept = Path("fit/decoder/superseded/1")
    assert {path.name: path.read_bytes() for path in kept.iterdir()} == before
    assert (load(kept).calibrated, load("fit").calibrated) == (False, True)


def test_an_earlier_output_is_replaced(lab):
    Path("p.csv").touch()
    for _ in range(2):
        assert main(f"{PREDICT} --out p.csv --save mine".split()) == 0
    assert len(pd.read_csv("p.csv")) == 14


def test_a_run_leaves_a_users_own_features_alone(lab):
    Path("run/features").mkdir(exist_ok=True)
    np.savez("run/features/S1.npz", X=np.zeros(3))
    assert (
        main(["train", "data.path=features", "pipelines=[ea_tangent]", "calibration=4", "out=run"])
        == 0
    )
    assert Path("run/features/S1.npz").exists()


def test_an_output_without_a_mark_replaces_nothing(tmp_path):
    check_output("FILE", tmp_path / "new" / "session.fif")
    (tmp_path / "session.fif").write_text("samples")
    with pytest.raises(EegtlError, match="exists already"):
        check_output("FILE", tmp_path / "session.fif")
    with pytest.raises(EegtlError, match="not a folder that can be written"):
        check_output("FILE", tmp_path / "session.fif" / "below.fif")
