"""Someone else's objective, callback and schedule in eegtl's runs."""

import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping

import eegtl
from eegtl import EegtlError
from eegtl.cli.main import main
from eegtl.digest import digest
from eegtl.evaluation.tables import read_table
from eegtl.training.settings import TrainingSettings
from tests.support import TINY, make_pipeline, simulated
from tests.training.test_fit import train

ROOT = Path(__file__).parents[2]
PACKAGE = """
import numpy as np
import torch
from lightning import Callback

import eegtl


class Centres(eegtl.Objective):
    balanced_domains = True

    def setup(self, step):
        self.centres = torch.nn.Parameter(torch.randn(2, step.features.shape[1]))

    def forward(self, step):
        spread = (step.features - self.centres[step.labels]).square().mean()
        step.log("spread", spread)
        return step.cross_entropy() + np.random.rand() * step.progress * spread


class Shrink(Callback):
    acts, count = True, np.float64(0)

    def on_train_epoch_end(self, trainer, module):
        self.count += 1
        assert self.count == trainer.current_epoch + 1
        module.log("steps_so_far", float(trainer.global_step))
        for parameter in module.network.parameters():
            parameter.data *= 1 - 0.001 * self.count

    def state_dict(self):
        return {"count": self.count}

    def load_state_dict(self, state):
        self.count = state["count"]


class Sawtooth(torch.optim.lr_scheduler.LRScheduler):
    def get_lr(self):
        return [rate / (1 + self.last_epoch % 7) for rate in self.base_lrs]
"""
OUTSIDE = [
    "+trainer.objective._target_=their_lab.Centres",
    "trainer.callbacks=[{_target_: their_lab.Shrink}]",
    "+trainer.scheduler={_target_: their_lab.Sawtooth}",
    "trainer.optimizer._target_=torch.optim.RAdam",
    "trainer.logger._target_=lightning.pytorch.loggers.CSVLogger",
    "+trainer.lightning.gradient_clip_val=1",
]


@pytest.fixture
def their_lab(tmp_path, monkeypatch):
    package = tmp_path / "site" / "their_lab"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(package.parent)
    yield package
    sys.modules.pop("their_lab", None)


def test_outside_parts_survive_sigkill_with_the_same_rows(their_lab, tmp_path, capsys):
    settings = ["experiment=loso_ea", *TINY, *OUTSIDE, "targets=[1]", "trainer.max_epochs=25"]
    killed, calm = tmp_path / "killed", tmp_path / "calm"
    command = [sys.executable, ROOT / "train.py", *settings, "trainer.checkpoint_seconds=0"]
    paths = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(their_lab.parent)])}
    process = subprocess.Popen([*command, f"out={killed}"], env=os.environ | paths)
    try:
        while not list(killed.glob("models/*/checkpoint.pt")):
            assert process.poll() is None
            time.sleep(0.01)
        time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    assert main(["train", *settings, f"out={killed}"]) == 0
    assert "resuming at epoch" in capsys.readouterr().err
    assert main(["train", *settings, f"out={calm}"]) == 0
    for name in ("results.csv", "predictions.csv", "curves.csv"):
        pd.testing.assert_frame_equal(
            read_table(killed / name), read_table(calm / name), rtol=0, atol=0
        )
    curves = read_table(calm / "curves.csv")
    assert curves["spread"].gt(0).all()
    assert curves["steps_so_far"].eq(curves["epoch"] + 1).all()
    assert len(list(calm.glob("models/*/lightning_logs/*/metrics.csv"))) == 2


@pytest.mark.parametrize("pipeline", ["ea_online", "ea_finetune"])
def test_their_decoder_opens_without_their_package(pipeline, their_lab, tmp_path):
    settings = ["experiment=fit", f"pipeline={pipeline}", *TINY, *OUTSIDE, f"out={tmp_path}"]
    assert main(["train", *settings]) == 0
    shutil.rmtree(their_lab)
    del sys.modules["their_lab"]
    stored = (tmp_path / "decoder" / "decoder.json").read_text()
    assert not [word for word in ("their_lab", "_target_", "RAdam", "Logger") if word in stored]
    newcomer = simulated()[-1]
    assert (
        len(eegtl.load(tmp_path).calibrate(newcomer[:24], newcomer.y[:24]).predict(newcomer)) == 40
    )


def test_an_edit_of_their_objective_retires_rows_and_networks(their_lab):
    def keys():
        pipeline = make_pipeline("ea_online", "mi", OUTSIDE[0])
        return digest(pipeline.settings), pipeline.method.recipe.training.digest

    before = keys()
    assert keys() == before
    (their_lab / "__init__.py").write_text(PACKAGE.replace(".square()", ".abs()"))
    del sys.modules["their_lab"]
    assert not set(keys()) & set(before)


CALLBACKS = "trainer.callbacks._target_=lightning.pytorch.callbacks"


@pytest.mark.parametrize(
    ("overrides", "acts"),
    [
        ([f"{CALLBACKS}.LearningRateMonitor"], False),
        (["trainer.logger._target_=lightning.pytorch.loggers.CSVLogger"], False),
        (["trainer.lightning.profiler=simple"], False),
        (["+trainer.optimizer=adamw", "+trainer.note=first_try"], False),
        ([f"{CALLBACKS}.LearningRateMonitor", "trainer.callbacks._acts_=true"], True),
        ([f"{CALLBACKS}.EarlyStopping", "trainer.callbacks.monitor=val_loss"], True),
        (["trainer.lightning.gradient_clip_val=1"], True),
        (["trainer.scheduler=null"], True),
        (["trainer.objective=[{_target_: eegtl.Mixup}]"], True),
    ],
)
def test_only_what_acts_is_in_the_keys(overrides, acts):
    plain, changed = (make_pipeline("ea_online", "mi", *words) for words in ([], overrides))
    assert (digest(plain.settings) != digest(changed.settings)) == acts
    assert (digest(plain.method.recipe) != digest(changed.method.recipe)) == acts


class Scaled(eegtl.Objective):
    def __init__(self, weight):
        super().__init__()
        self.weight, self.layer = weight, torch.nn.LazyLinear(1)

    def forward(self, step):
        step.log("weight", self.weight)
        return step.cross_entropy() + self.weight * self.layer(step.features).square().mean()


def test_equal_objects_have_equal_keys():
    def key(weight, gamma=0.5, rate=0.1):
        return TrainingSettings(
            objective=Scaled(weight),
            optimizer=partial(torch.optim.SGD, lr=rate),
            scheduler=lambda optimizer: torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma),
            callbacks=EarlyStopping("val_loss"),
        ).digest

    assert key(1) == key(1)
    assert len({key(1), key(2), key(1, gamma=0.9), key(1, rate=0.2)}) == 4


def test_objects_run_and_are_not_trained_twice(tmp_path):
    class Counting(Callback):
        def on_train_epoch_start(self, trainer, module):
            module.log("rate", trainer.optimizers[0].param_groups[0]["lr"])

    def run():
        parts = {"objective": Scaled(0.5), "optimizer": torch.optim.Adam, "callbacks": [Counting()]}
        parts |= {"scheduler": partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)}
        overrides = {"trainer": {**parts, "max_epochs": 2, "learning_rate": 0.25}, "targets": [1]}
        eegtl.run(simulated()[:3], pipelines=["ea_online"], out=tmp_path, overrides=overrides)
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("models/*/model.json")}

    (stored,) = written = run()
    assert run() == written
    curves = read_table(tmp_path / "curves.csv")
    assert curves[["weight", "rate"]].to_numpy().tolist() == [[0.5, 0.25], [0.5, 0.125]]
    assert "Scaled" in json.loads(stored.read_text())["training"]["objective"]["object"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trainer.objective=CORAL", "trainer.objective._target_="),
        ("trainer.objective.weight=1", "needs a _target_"),
        ("trainer.objective._target_=torch.nn.MSELoss", "subclass of eegtl.Objective"),
        ("trainer.objective={_target_: eegtl.MMD, wieght: 1}", "Did you mean 'weight'"),
        ("trainer.optimizer=adam", "Did you mean 'adamw'"),
        ("trainer.optimizer=[adamw,sgd]", "one optimizer"),
        ("trainer.scheduler._target_=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("trainer.callbacks._target_=torch.nn.ReLU", "subclass of Callback"),
        ("trainer.logger._target_=nowhere.Logger", "cannot import"),
        ("trainer.lightning.gradient_clip=1", "Did you mean 'gradient_clip_val'"),
        ("trainer.lightning.max_epochs=1", "Set trainer.max_epochs"),
        ("trainer.lightning.strategy=ddp", "one device"),
    ],
)
def test_a_mistake_is_named_before_any_training(override, message, tmp_path, capsys):
    assert main(["train", *TINY, override, f"out={tmp_path}"]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("models/*"))


def test_an_objective_that_returns_no_loss_is_named():
    class Forgetful(eegtl.Objective):
        def forward(self, step):
            step.cross_entropy()

    with pytest.raises(EegtlError, match=r"Forgetful\.forward must return the loss"):
        train(simulated()[:1], objective=Forgetful())


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        (["+trainer.shceduler._target_=x"], "Did you mean trainer.scheduler?"),
        (["+learning_rate=0.1"], "Did you mean trainer.learning_rate?"),
        (["+tag=pilot"], "Nothing reads the setting tag"),
        (["+rate=0.1", "trainer.learning_rate=${rate}"], None),
        (["+trainer.optimizer=sgd", "+model.options.F1=4", "+data.band=[8,30]"], None),
    ],
)
def test_an_added_key_that_nothing_reads_gets_a_warning(overrides, warning, caplog):
    make_pipeline("ea_online", "mi", *overrides)
    assert warning in caplog.text if warning else not caplog.text


def test_a_damaged_checkpoint_is_set_aside(tmp_path, caplog):
    calm = train(simulated()[:1], tmp_path)
    (folder,) = tmp_path.iterdir()
    (folder / "model.json").unlink()
    (folder / "checkpoint.pt").write_bytes(b"PK\x03\x04 cut short")
    torch.testing.assert_close(train(simulated()[:1], tmp_path).state_dict(), calm.state_dict())
    assert "set aside" in caplog.text
    assert (folder / "checkpoint.unreadable").exists()
