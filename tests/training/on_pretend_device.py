"""Training and prediction under a GPU's rules. test_devices.py runs these in their own process."""

import copy
import json
from functools import partial

import numpy as np
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy

import eegtl
from eegtl.methods.deep.session import SessionNetwork
from eegtl.methods.deep.shared import probabilities
from eegtl.methods.p300.cnn import train_cnn
from eegtl.methods.p300.settings import CnnSettings
from eegtl.training import batches, devices, fit, passes
from eegtl.training.module import NetworkModule
from eegtl.training.networks import trained_network
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace
from tests.support import simulated
from tests.training.pretend_device import DEVICE, Rules, waits

PRESETS = ["EEGNet", "ShallowFBCSPNet", "Deep4Net"]


@eegtl.register("own")
class Own(torch.nn.Sequential):
    def __init__(self, n_chans, n_outputs, n_times):
        super().__init__(torch.nn.Flatten(), torch.nn.Linear(n_chans * n_times, n_outputs))


@eegtl.register("curious")
class Curious(Own):
    def forward(self, X):
        return super().forward(X / X.abs().max().item())


@pytest.fixture(autouse=True)
def waits_per_step(monkeypatch):
    """Put trainings on the device. Lists the waits from each step to the next of the same epoch."""
    monkeypatch.setattr(devices, "choose_accelerator", lambda wanted: DEVICE.type)
    monkeypatch.setattr(
        fit, "Trainer", lambda **options: Trainer(strategy=SingleDeviceStrategy(DEVICE), **options)
    )
    monkeypatch.setattr(passes, "_choices", {})
    found, step = [], NetworkModule.training_step

    def watched(self, batch, batch_idx):
        assert {tensor.device for tensor in batch} == {DEVICE}
        if batch_idx:
            found.append(waits.copy())
        waits.clear()
        return step(self, batch, batch_idx)

    monkeypatch.setattr(NetworkModule, "training_step", watched)
    with Rules():
        yield found


def train(name, folder=None, fast=True, **settings):
    training = TrainingSettings(**{"max_epochs": 1, "batch_size": 12, **settings})
    recipe = Recipe(name=name, fast=fast, training=training)
    sources = simulated()[:1]
    return trained_network(recipe, sources, Workspace(folder), alignment="ea", block=24, seed=0)


def quicker(monkeypatch, fast):
    monkeypatch.setattr(passes, "_choices", {})
    monkeypatch.setattr(passes, "_step_seconds", lambda network, *_: network.spec.fast != fast)


def test_the_device_has_a_gpus_rules(waits_per_step):
    there = torch.ones(3).to(DEVICE)
    with pytest.raises(RuntimeError, match="mixes"):
        there + torch.ones(3)
    with pytest.raises(RuntimeError, match="mixes"):
        there.normal_(generator=torch.Generator())
    with pytest.raises(TypeError, match="float64"):
        there.double()
    train("curious")
    assert waits_per_step == [["aten._local_scalar_dense.default"]] * 2


@pytest.mark.parametrize(
    ("name", "fast"), [*((n, f) for n in PRESETS for f in (True, False)), ("own", True)]
)
def test_a_network_trains_without_waiting_and_predicts(name, fast, monkeypatch, waits_per_step):
    quicker(monkeypatch, fast)
    network, X = train(name), simulated()[1].X[:6]
    assert waits_per_step == [[], []]
    with torch.no_grad():
        there = copy.deepcopy(network).to(DEVICE).infer(torch.tensor(X).to(DEVICE))
    np.testing.assert_allclose(there.softmax(1).cpu(), probabilities(network, X), atol=1e-4)


@pytest.mark.parametrize(
    "objective",
    [eegtl.CORAL(), eegtl.MMD(), eegtl.DANN(), eegtl.LabelSmoothing(), eegtl.Mixup(), eegtl.MCC()],
    ids=lambda objective: type(objective).__name__,
)
def test_an_objective_trains_without_waiting(objective, waits_per_step):
    training = TrainingSettings(max_epochs=1, batch_size=24, objective=objective)
    *sources, target = simulated()[:3]
    recipe = Recipe(name="own", training=training)
    trained_network(
        recipe, sources, Workspace(), alignment="ea", block=24, seed=0, unlabelled=target.X
    )
    assert waits_per_step == [[], []]


def test_the_p300_cnn_trains_without_waiting_and_predicts(waits_per_step):
    source, target = simulated("p300")[:2]
    settings = CnnSettings(max_epochs=1, batch_size=60)
    cnn = train_cnn([source], settings, "pretrain", Workspace(), 0).finetuned(target, settings, 0)
    assert waits_per_step == [[]] * 4
    assert np.isfinite(cnn.target_scores(target)).all()


def test_the_session_network_trains_without_waiting_and_predicts(waits_per_step):
    source, target = simulated()[:2]
    training = TrainingSettings(max_epochs=1, batch_size=16, validation=0)
    method = SessionNetwork(recipe=Recipe(name="SmallConvNet", training=training))
    method.fit([source], Workspace())
    assert waits_per_step == [[], []]
    method.calibrate(target[:24].unlabelled())
    assert np.isfinite(method.predict_proba(target[24:25].unlabelled())).all()


def test_data_too_large_for_the_device_is_sent_without_waiting(monkeypatch, waits_per_step):
    monkeypatch.setattr(batches, "fits_on", lambda *_: False)
    train("own")
    assert waits_per_step == [[], []]


def test_augmentations_need_no_float64_and_no_waiting(monkeypatch, waits_per_step):
    quicker(monkeypatch, True)
    augmentations = [
        {"name": "FTSurrogate", "probability": 0.5},
        {"name": "FrequencyShift", "probability": 0.5, "sfreq": 128},
        {"name": "SmoothTimeMask", "probability": 0.5},
    ]
    train("EEGNet", augmentations=augmentations)
    assert waits_per_step == [[], []]


def test_both_passes_are_timed_and_the_device_is_stored(tmp_path, monkeypatch):
    timed, measure = {}, passes._step_seconds

    def recording(network, *args):
        return timed.setdefault("fast" if network.spec.fast else "stock", measure(network, *args))

    monkeypatch.setattr(passes, "_step_seconds", recording)
    train("EEGNet", tmp_path)
    (stored,) = (json.loads(path.read_text()) for path in tmp_path.glob("*/model.json"))
    assert np.isfinite([timed["fast"], timed["stock"]]).all()
    assert (stored["device"], stored["forward_pass"]) == ("pretend", min(timed, key=timed.get))


def test_a_resumed_training_keeps_its_pass(tmp_path, monkeypatch):
    again = partial(train, "EEGNet", max_epochs=2, checkpoint_seconds=0)
    quicker(monkeypatch, False)
    calm = again()
    with monkeypatch.context() as patch:
        patch.setattr(NetworkModule, "on_train_end", lambda self: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            again(tmp_path)
    assert list(tmp_path.glob("*/checkpoint.pt"))
    quicker(monkeypatch, True)
    torch.testing.assert_close(again(tmp_path).state_dict(), calm.state_dict(), rtol=0, atol=0)
