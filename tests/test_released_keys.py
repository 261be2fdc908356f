"""What commit d36caa1 computed is found again under the same keys. Never regenerate the fixtures.

In tests/fixtures/format2, keys.json has the hashes that name each pipeline's rows and networks,
`run` is a finished run folder, and `interrupted` one that stopped in the middle of a training.
All come from the simulated trials in `mi`, `p300` and `ssvep`, which are read without arithmetic.
"""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from safetensors.numpy import load_file

import eegtl
from eegtl.api.build import build_pipelines, build_study, complete, load_data, with_borrowed
from eegtl.api.compose import configuration
from eegtl.api.configs import CONF
from eegtl.api.overrides import Labels
from eegtl.cli.main import main
from eegtl.data.cache import cache_path
from eegtl.digest import digest
from eegtl.evaluation.run_folder import RunFolder
from eegtl.evaluation.tables import read_table
from eegtl.training.workspace import Workspace

# A deliberate change is one line here: the pipeline's name, and why. Its keys must then differ.
NEW_ROWS = {  # its results changed, so it has a new `revision`
    "ea_tangent": "its tangent space is at the identity",
    "ea_spectrogram": "damped and guarded",
    "recommended_p300": "damped, and finds the delay",
    "recommended_ssvep": "damped, prewhitened, and falls back on fbcca",
    "recommended_mi": "damped and guarded",
    "recommended_calibrated_mi": "damped and guarded",
}
NEW_NETWORKS = {}  # the networks that it trains on the sources changed

FORMAT_2 = Path(__file__).parent / "fixtures" / "format2"
KEYS = json.loads((FORMAT_2 / "keys.json").read_text())
COMMANDS = json.loads((FORMAT_2 / "commands.json").read_text())


def prepared(case, names):
    """Return the configuration, the trials and the pipelines of a case in keys.json."""
    files = {"data": "files", "data.path": str(FORMAT_2 / case["trials"])}
    cfg = configuration(files, case["overrides"], {"pipelines": list(names)})
    dataset = load_data(cfg)
    complete(cfg, paradigm=dataset[0].info.paradigm, simulated=case.get("simulated", False))
    return cfg, dataset, build_pipelines(cfg)


def row_keys(case, names, empty_folder):
    """By pipeline, the hash of each scope of its settings, and the names of its parts."""
    cfg, dataset, pipelines = prepared(case, names)
    borrowed = []
    if case.get("borrows_last_subject"):
        last = dataset.pop()
        borrowed = [replace(last, info=replace(last.info, dataset="borrowed"))]
        pipelines = [with_borrowed(pipeline, borrowed) for pipeline in pipelines]
    study = build_study(cfg, dataset, pipelines, Labels(), borrowed)
    keys = {}
    for pipeline in pipelines:
        scopes = study.conditions(pipeline)
        keys[pipeline.name] = {scope: digest(settings) for scope, settings in scopes.items()}
    for batch in study.pending(RunFolder(empty_folder)):
        for work in batch:
            keys[work.pipeline.name].setdefault("parts", []).extend(work.parts)
    return keys


def model_keys(case, names, folder):
    """By pipeline, the names of the folders in `models` that its fit fills or reads."""
    _, dataset, pipelines = prepared(case, names)
    keys = {}
    for pipeline in pipelines:
        # A search does not list its trainings as used, so it gets a folder to itself.
        searches = pipeline.name.endswith("_tuned")
        workspace = Workspace(folder / (pipeline.name if searches else "shared"))
        pipeline.method.fit(dataset[:2], workspace)
        searched = [path.name for path in workspace.folder.iterdir()] if searches else []
        keys[pipeline.name] = sorted({*workspace.used, *searched})
    return keys


def hash_components_without_their_signal(monkeypatch):
    """SessionNetwork trains on a computed signal, whose last bits depend on the processor."""
    exact = eegtl.Trials.digest.func

    def portable(trials):
        if trials.info.ch_names[0] == "component 1":
            return exact(replace(trials, X=np.zeros_like(trials.X)))
        return exact(trials)

    monkeypatch.setattr(eegtl.Trials, "digest", property(portable))


def assert_only_these_changed(found, case, changed):
    paradigm = yaml.safe_load((CONF / "paradigm" / f"{case['trials']}.yaml").read_text())
    for name, keys in case["keys"].items():
        meant = paradigm.get(name, name)  # `recommended` is another pipeline in each paradigm
        meant = paradigm.get(meant, meant)
        if meant in changed:
            assert found[name] != keys, f"{name} changed ({changed[meant]}), and kept its keys"
        else:
            assert found[name] == keys, name


@pytest.fixture
def later_version(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "eegtl" and "__version__" in vars(module):
            monkeypatch.setattr(module, "__version__", "7.0.0")


@pytest.mark.parametrize("name", KEYS["rows"])
def test_rows_keep_their_keys(name, tmp_path):
    case = KEYS["rows"][name]
    assert_only_these_changed(row_keys(case, case["keys"], tmp_path), case, NEW_ROWS)


@pytest.mark.parametrize("name", KEYS["models"])
def test_networks_keep_their_keys(name, tmp_path, monkeypatch):
    hash_components_without_their_signal(monkeypatch)
    case = KEYS["models"][name]
    assert_only_these_changed(model_keys(case, case["keys"], tmp_path), case, NEW_NETWORKS)


def test_cached_trials_are_found_by_a_later_version(later_version):
    assert cache_path("any", "key").name == "7cca0bcb404e85fe"


@pytest.fixture
def in_a_copy(tmp_path, monkeypatch):
    for name in ("mi", "run", "interrupted"):
        shutil.copytree(FORMAT_2 / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)


def written(folder):
    """When each finished piece of work and each trained network was last written."""
    files = [*Path(folder).glob("parts/*"), *Path(folder).glob("models/*/*.safetensors")]
    return {path: path.stat().st_mtime_ns for path in files}


@pytest.mark.parametrize("version", ["this_version", "later_version"])
def test_the_same_command_recomputes_nothing(version, in_a_copy, request):
    if version == "later_version":
        request.getfixturevalue(version)
    stored_rows = read_table(FORMAT_2 / "run" / "results.csv")
    names = stored_rows["pipeline"].unique()
    unchanged = [name for name in names if not {name, f"{name}_mi"} & NEW_ROWS.keys()]
    before = written("run")
    assert main([*COMMANDS["run"], f"pipelines=[{','.join(unchanged)}]"]) == 0
    assert written("run") == before
    assert not Path("run/superseded").exists()
    for name in ("results.csv", "predictions.csv", "curves.csv"):
        stored = read_table(FORMAT_2 / "run" / name)
        pd.testing.assert_frame_equal(read_table(Path("run", name))[list(stored)], stored)


def test_an_interrupted_training_resumes_to_the_same_weights(in_a_copy):
    (folder,) = Path("interrupted/models").iterdir()
    assert main(COMMANDS["interrupted"]) == 0
    found = load_file(folder / "weights.safetensors")
    expected = load_file(FORMAT_2 / "resumed" / "weights.safetensors")
    assert found.keys() == expected.keys()
    for name, weights in expected.items():
        np.testing.assert_allclose(found[name], weights, atol=1e-4, rtol=1e-4, err_msg=name)

    # A fresh start would reach these weights too, but its first epochs would take other times.
    curve = pd.read_csv(folder / "metrics.csv")
    expected_curve = pd.read_csv(FORMAT_2 / "resumed" / "metrics.csv")
    assert len(curve) == len(expected_curve)
    np.testing.assert_allclose(curve["seconds"][:3], expected_curve["seconds"][:3], rtol=1e-6)
