"""An edit to any of a user's code changes its keys, and nothing else does."""

import importlib
import json
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline as chain
from sklearn.preprocessing import FunctionTransformer

import eegtl
from eegtl import registry
from eegtl.api import build
from eegtl.cli.main import main
from eegtl.digest import code_digest, digest
from eegtl.fingerprint import as_released, code_of, identity, network_code
from eegtl.training.settings import Recipe
from tests.support import make_pipeline, simulated

CELL = """
import functools
import numpy as np
import torch
from torch import nn

POWER, OPTIONS, act = 1, {"shift": 0}, torch.relu
losses, cache, noise, unrelated = [], {}, np.random.default_rng(), 5

class Settings(dict):
    __getattr__ = dict.__getitem__

settings = Settings(rate=3)

@functools.lru_cache
def gain(n):
    return n + 1 + settings.rate

@torch.no_grad()
def offset():
    return 0.25

class Pool(nn.Module):
    def forward(self, x):
        return x.mean(2)

class Base(nn.Module):
    scale, calls = 1.5, 0

    @property
    def bias(self):
        return 0.125

    @staticmethod
    def squash(x):
        return x.tanh()

class Net(Base):
    def __init__(self, n_chans, n_outputs, n_times, width=4, *, depth=7):
        super().__init__()
        self.pool = Pool()

    def forward(self, x):
        losses.append(noise.random())
        cache[len(losses)] = x
        Base.calls += 1
        return act(self.pool(x**POWER) * gain(1) + offset() + OPTIONS["shift"])
"""
FILES = {
    "own_net.py": """
from torch import nn
from own_blocks import power

class Net(nn.Module):
    def __init__(self, n_chans, n_outputs, n_times):
        super().__init__()
        self.out = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        return self.out(power(x))
""",
    "own_blocks.py": """
def power(x):
    from own_lab import late
    return x.var(2).log() * late.GAIN
""",
    "own_lab/__init__.py": "",
    "own_lab/late.py": "from .constants import GAIN",
    "own_lab/constants.py": "GAIN = 1",
    "own_lab/plots.py": "COLOUR = 1",
    "own_features.py": """
import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

class Power(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return np.log(X.var(axis=2))
""",
    "conf/pipeline/mine.yaml": """
_target_: eegtl.Estimator
estimator:
  _target_: sklearn.pipeline.make_pipeline
  _args_:
    - {_target_: own_features.Power}
    - {_target_: sklearn.discriminant_analysis.LinearDiscriminantAnalysis}
""",
}
SMALL = ["data.n_subjects=3", "data.n_trials=40", "targets=[1]", "jobs=1"]


def notebook(cell):
    scope = {"__name__": "__main__"}
    exec(cell, scope)
    return scope


def restart():
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]
    registry.added.clear()
    importlib.invalidate_caches()


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


@pytest.fixture
def lab(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(registry, "added", {})
    monkeypatch.setattr("eegtl.report.page.write_report", lambda *_: None)
    yield
    restart()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x.mean(2)", "x.var(2)"),
        ("width=4", "width=5"),
        ("depth=7", "depth=8"),
        ("= 1, {", "= 2, {"),
        ('"shift": 0', '"shift": 1'),
        ("torch.relu", "torch.tanh"),
        ("n + 1", "n + 2"),
        ("rate=3", "rate=4"),
        ("0.25", "0.5"),
        ("1.5", "2.5"),
        ("0.125", "0.5"),
        ("x.tanh()", "x.sin()"),
    ],
)
def test_any_edit_in_a_notebook_changes_the_key(old, new):
    assert old in CELL
    edited = notebook(CELL.replace(old, new))["Net"]
    assert network_code(edited) != network_code(notebook(CELL)["Net"])


def test_running_a_cell_again_or_using_its_network_changes_nothing():
    before = network_code(notebook(CELL)["Net"])
    network = notebook("# a comment" + CELL.replace("(), 5", "(), 6"))["Net"]
    network(1, 2, 3)(torch.ones(2, 2, 2))
    assert network_code(network) == before


@pytest.mark.parametrize(
    ("file", "old", "counts"),
    [
        ("own_blocks.py", "2", True),
        ("own_lab/constants.py", "1", True),
        ("own_lab/plots.py", "1", False),
    ],
)
def test_rows_and_weights_follow_the_files_that_a_network_imports(file, old, counts, lab):
    def keys():
        pipeline = make_pipeline("ea_online", "mi", "model=own_net.Net")
        return digest(pipeline.settings), digest(pipeline.method.recipe.code)

    before = keys()
    sys.modules["own_blocks"].power(torch.ones(2, 2, 2))  # its late import changes nothing
    assert keys() == before
    edit(file, old, "-1")
    restart()
    assert [now != then for now, then in zip(keys(), before, strict=True)] == [counts] * 2


def test_results_of_code_that_was_not_reloaded_are_kept_apart(lab, caplog):
    def key():
        return digest(code_of(importlib.import_module("own_blocks").power))

    before = key()
    edit("own_lab/constants.py", "1", "2")
    edit("own_blocks.py", "log()", "log1p()")
    not_reloaded = key()
    assert "its earlier code still runs" in caplog.text
    restart()
    assert len({before, not_reloaded, key()}) == 3


def test_a_network_in_one_file_keeps_its_released_key(lab):
    edit("own_net.py", "from own_blocks import power", "def power(x): return x.var(2)")
    network = importlib.import_module("own_net").Net
    assert network_code(network) == {"code": code_digest(network)}
    assert Recipe(name="SmallConvNet").code == {"code": "e484145154c2fd60"}


def test_an_object_is_keyed_by_its_settings_and_by_the_code_inside_it():
    def key(cell="def f(X): return X.var(2)", **settings):
        steps = FunctionTransformer(notebook(cell)["f"]), LinearDiscriminantAnalysis(**settings)
        return digest(identity(eegtl.Estimator(estimator=chain(*steps))))

    assert key() == key()
    assert len({key(), key("def f(X): return X.std(2)"), key(tol=0.1)}) == 3


def train_mine():
    restart()
    assert main(["train", *SMALL, "pipelines=[mine]", "out=run", "--config-dir", "conf"]) == 0
    return pd.read_csv("run/predictions.csv")["p_left_hand"].tolist()


def test_an_edited_transformer_is_scored_again(lab, capsys):
    before = train_mine()
    assert train_mine() == before
    assert "your code in own_features is as it was" in capsys.readouterr().err
    edit("own_features.py", "np.log(X.var(axis=2))", "X.mean(axis=2)")
    assert train_mine() != before
    assert "_code_.own_features was" in capsys.readouterr().err


def train_object():
    restart()
    steps = importlib.import_module("own_features").Power(), LinearDiscriminantAnalysis()
    eegtl.run(pipelines=[chain(*steps)], out="run", overrides=SMALL)


@pytest.mark.parametrize("train", [train_mine, train_object])
def test_a_released_runs_rows_stay_until_the_code_is_edited(train, lab, monkeypatch, capsys):
    with monkeypatch.context() as released:
        current = build.pipeline_identity
        released.setattr(build, "code_of", lambda *_: {})
        released.setattr(build, "pipeline_identity", lambda value: as_released(current(value)))
        train()
    manifest = json.loads(Path("run/run.json").read_text())
    del manifest["stands_for"]
    Path("run/run.json").write_text(json.dumps(manifest))

    train()
    assert "did not follow your code in own_features" in capsys.readouterr().err
    train()
    assert len(list(Path("run/parts").glob("*.json"))) == 1
    assert not Path("run/superseded").exists()
    edit("own_features.py", "np.log(", "np.sqrt(")
    train()
    assert len(list(Path("run/parts").glob("*.json"))) == 2


@pytest.mark.filterwarnings("error:.*decoder was saved")
def test_a_decoder_warns_when_its_network_answers_otherwise(lab):
    method = make_pipeline("ea_online", "mi", "model=own_net.Net").method
    eegtl.Decoder.fit("own", method, simulated()[:1]).save("decoder")

    def load_after(*change):
        edit("own_blocks.py", *change)
        restart()
        importlib.import_module("own_net")
        eegtl.load("decoder")

    load_after("x.var(2).log()", "x.std(2).log() * 2")
    with pytest.warns(UserWarning, match="own_net.Net no longer answers as it did"):
        load_after("return ", "return -")


@pytest.mark.filterwarnings("error:.*decoder was saved")
def test_a_decoder_warns_when_its_method_was_edited(lab):
    cell = """if True:
    import eegtl
    @eegtl.register("mine")
    class Mine(eegtl.Method):
        target_access = eegtl.Access.NONE
        def fit(self, sources, workspace): pass
        def predict_proba(self, trials): return [[0.4, 0.6]] * len(trials)
    """
    eegtl.Decoder.fit("mine", notebook(cell)["Mine"](), simulated()[:1]).save("decoder")
    notebook(cell)
    eegtl.load("decoder")
    notebook(cell.replace("0.4, 0.6", "0.6, 0.4"))
    with pytest.warns(UserWarning, match="code of Mine has changed"):
        eegtl.load("decoder")
