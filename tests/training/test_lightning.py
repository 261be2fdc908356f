"""The public Lightning classes, in someone else's Trainer."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from braindecode.models import Deep4Net, EEGNet, ShallowFBCSPNet
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.metrics import balanced_accuracy_score
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.data import DataLoader, TensorDataset

import eegtl
from eegtl import EegtlError, NetworkModule, TrialsDataModule
from tests.support import noise_trials, simulated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(**{"max_epochs": 2, "enable_model_summary": False, **quiet, **options})


def linear(trials=None):
    n_values = (noise_trials() if trials is None else trials).X[0].size
    return nn.Sequential(nn.Flatten(), nn.Linear(n_values, 2))


def stock(cls=EEGNet, **options):
    torch.manual_seed(0)
    _, n_chans, n_times = simulated()[0].X.shape
    return cls(n_chans=n_chans, n_outputs=2, n_times=n_times, **options)


def noise(**options):
    sources = [noise_trials("1"), noise_trials("2")]
    return TrialsDataModule(sources, noise_trials("3"), **{"calibration": 8, **options})


def test_early_stopping_checkpoints_a_logger_testing_and_predicting(tmp_path):
    *sources, target = simulated(n_trials=96)
    data = TrialsDataModule(sources, target, alignment="ea", reference="calibration")
    module = NetworkModule(stock(), learning_rate=0.01, objective=eegtl.DANN(0.1))
    saving, stopping = (
        ModelCheckpoint(tmp_path, monitor="val_loss"),
        EarlyStopping("val_loss", 9, 11),
    )
    logger = CSVLogger(tmp_path)
    fit = trainer(
        max_epochs=30, callbacks=[saving, stopping], logger=logger, enable_checkpointing=True
    )
    fit.fit(module, data)
    assert fit.current_epoch == 12
    (scores,) = fit.test(module, data, ckpt_path="best", verbose=False)
    probabilities = torch.cat(fit.predict(module, data))
    correct = probabilities.argmax(1).numpy() == target.y[24:]
    assert scores["test_accuracy"] == pytest.approx(correct.mean())
    assert correct.mean() > 0.6
    logged = set(pd.read_csv(Path(logger.log_dir, "metrics.csv")))
    assert {"train_loss", "val_loss", "val_accuracy", "test_accuracy", "domain_loss"} <= logged

    again = NetworkModule.load_from_checkpoint(saving.best_model_path, network=stock())
    assert again.learning_rate == 0.01
    torch.testing.assert_close(torch.cat(trainer().predict(again, data)), probabilities)
    whole = NetworkModule.load_from_checkpoint(
        saving.best_model_path, network=stock(), objective=eegtl.DANN(0.1)
    )
    trainer(max_epochs=0).fit(whole, data)
    torch.testing.assert_close(whole.state_dict(), module.state_dict())


@pytest.mark.parametrize(
    ("alignment", "reference"),
    [("none", "calibration"), ("ea", "running")]
    + [(kind, reference) for kind in ("ea", "ra") for reference in ("calibration", "offline")],
)
def test_the_target_is_aligned_as_a_pipeline_aligns_it(alignment, reference):
    *sources, target = simulated(n_trials=96)
    method = eegtl.SharedNetwork(alignment=alignment, reference=reference)
    method.calibrate(target[:10].unlabelled())
    data = TrialsDataModule(
        sources, target, alignment=alignment, reference=reference, calibration=10
    )
    X, y = (torch.cat(parts) for parts in zip(*data.test_dataloader(), strict=True))
    np.testing.assert_allclose(X, method.aligned(target[10:].unlabelled()), atol=1e-6)
    np.testing.assert_array_equal(y, target.y[10:])


@pytest.mark.parametrize("reference", ["calibration", "running", "offline"])
def test_training_never_sees_the_targets_labels_and_its_test_trials_only_offline(reference):
    def weights(target):
        torch.manual_seed(0)
        module = NetworkModule(linear(), objective=eegtl.MCC())
        options = {"alignment": "ea", "reference": reference, "calibration": 8}
        trainer().fit(module, TrialsDataModule([noise_trials("1")], target, **options))
        return module.network[1].weight

    target = noise_trials("3")
    changed = np.concatenate([target.X[:8], 5 * target.X[8:, ::-1]])
    assert torch.equal(weights(target), weights(replace(target, y=1 - target.y)))
    assert torch.equal(weights(target), weights(replace(target, X=changed))) == (
        reference != "offline"
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": replace(noise_trials("1"), subject="other")}, "would be a leak"),
        ({"target": noise_trials("3").X}, "takes eegtl.Trials"),
        ({"target": noise_trials("3", n_classes=3)}, "differ in their classes"),
        ({"sources": []}, "sources is empty"),
        ({"calibration": 30}, "leaves none"),
        ({"calibration": 0, "alignment": "ea"}, "at least one calibration trial"),
        ({"reference": "online"}, "Did you mean 'offline'"),
    ],
)
def test_bad_data_is_refused(change, message):
    with pytest.raises(EegtlError, match=message):
        TrialsDataModule(**{"sources": [noise_trials("1")], "target": noise_trials("3"), **change})


def test_the_global_generator_is_left_alone():
    data, before = noise(), torch.get_rng_state()
    module = NetworkModule(linear())
    torch.set_rng_state(before)
    trainer().fit(module, data)
    assert torch.equal(torch.get_rng_state(), before)


def rates_of(module, **options):
    rates = []
    with register_optimizer_step_post_hook(lambda o, *_: rates.append(o.param_groups[0]["lr"])):
        trainer(**{"max_epochs": 3, **options}).fit(module, noise(batch_size=24))
    return rates


def test_a_subclass_keeps_its_own_optimiser_and_rate():
    class Own(NetworkModule):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.123)

    assert rates_of(Own(linear())) == [0.123] * 6


HALVING = {"_target_": "torch.optim.lr_scheduler.ExponentialLR", "gamma": 0.5}


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [
        ("auto", [1, 1, 0.75, 0.75, 0.25, 0.25]),
        (None, [1] * 6),
        (HALVING, [1, 1, 0.5, 0.5, 0.25, 0.25]),
        ({**HALVING, "interval": "step"}, 0.5 ** np.arange(6)),
        ([HALVING, {**HALVING, "_partial_": True}], [1, 1, 1 / 4, 1 / 4, 1 / 16, 1 / 16]),
        (torch.optim.lr_scheduler.CosineAnnealingLR, [1, 1, 0.75, 0.75, 0.25, 0.25]),
        (
            lambda o: torch.optim.lr_scheduler.ReduceLROnPlateau(o, patience=0, threshold=0.99),
            [1, 1, 1, 1, 0.1, 0.1],
        ),
    ],
)
def test_a_scheduler_steps_by_the_epoch_unless_told_otherwise(scheduler, expected):
    module = NetworkModule(
        linear(), optimizer=torch.optim.Adam, scheduler=scheduler, learning_rate=0.01
    )
    np.testing.assert_allclose(rates_of(module), 0.01 * np.array(expected))


def test_a_training_without_an_end_keeps_its_rate():
    class Enough(Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = trainer.callback_metrics["train_loss"] > 0

    assert rates_of(NetworkModule(linear()), max_epochs=-1, callbacks=[Enough()]) == [1e-3] * 2


@pytest.mark.parametrize("cls", [EEGNet, ShallowFBCSPNet])
def test_a_bare_braindecode_network_trains_on_the_fast_path_to_the_same_answers(cls, monkeypatch):
    *sources, target = simulated()[:3]
    data, answers, calls = TrialsDataModule(sources, target, alignment="ea"), [], []
    forward = cls.forward
    monkeypatch.setattr(cls, "forward", lambda *a: calls.append(len(a[1]) > 2) or forward(*a))
    for fast in (True, False):
        module = NetworkModule(stock(cls, drop_prob=0), fast=fast)
        trainer().fit(module, data)
        assert any(calls) != fast
        answers.append(torch.cat(trainer().predict(module, data)))
    torch.testing.assert_close(*answers, atol=5e-3, rtol=0)


@pytest.mark.parametrize("change", ["layer", "hook"])
def test_a_users_change_to_a_braindecode_network_is_not_bypassed(change):
    calls = []

    class Watching(nn.Identity):
        def forward(self, X):
            calls.append(self.training)
            return X

    network = stock()
    module = NetworkModule(network)
    if change == "layer":
        network.drop_1 = Watching()
    else:
        module(torch.tensor(simulated()[0].X[:2]))
        network.elu_1.register_forward_hook(lambda layer, *_: calls.append(layer.training))
    trainer(max_epochs=1).fit(module, TrialsDataModule(simulated()[:1]))
    assert any(calls)


def test_a_batch_that_a_subclass_changes_in_place_is_what_the_network_sees():
    class Louder(NetworkModule):
        def training_step(self, batch, batch_idx):
            X, _ = batch
            X *= 10
            return super().training_step(batch, batch_idx)

    variances = []
    for fast in (True, False):
        module = Louder(stock(), fast=fast)
        trainer(max_epochs=1).fit(module, TrialsDataModule(simulated()[:1]))
        variances.append(module.network.bnorm_temporal.running_var)
    torch.testing.assert_close(*variances, rtol=1e-3, atol=0)


def test_either_class_works_without_the_other():
    class Plain(LightningModule):
        def __init__(self):
            super().__init__()
            self.network, self.n_seen = linear(), 0

        def training_step(self, batch):
            X, y = batch
            self.n_seen += len(y)
            return nn.functional.cross_entropy(self.network(X), y)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    trainer().fit(plain := Plain(), noise())
    assert plain.n_seen == 2 * 48

    trials = noise_trials()
    loader = DataLoader(TensorDataset(torch.tensor(trials.X), torch.tensor(trials.y)), 8)
    module = NetworkModule(linear(), learning_rate=0.05, objective=eegtl.Mixup())
    trainer(max_epochs=5).fit(module, loader, loader)
    assert trainer().test(module, loader, verbose=False)[0]["test_accuracy"] > 0.9


def test_p300_is_scored_by_balanced_accuracy():
    source, target = simulated("p300")[:2]
    data = TrialsDataModule([source], target, alignment="ea", calibration=0.5)
    module, fit = NetworkModule(linear(source)), trainer()
    fit.fit(module, data)
    decisions = torch.cat(fit.predict(module, data)).argmax(1)
    expected = balanced_accuracy_score(target.y[-len(decisions) :], decisions)
    assert fit.test(module, data, verbose=False)[0]["test_accuracy"] == pytest.approx(expected)


def test_an_objectives_lazy_layer_trains_and_its_progress_runs_from_0_to_1():
    class Auxiliary(eegtl.Objective):
        def __init__(self):
            super().__init__()
            self.head, self.progress = nn.LazyLinear(2), []

        def forward(self, step):
            self.progress.append(step.progress)
            self.first = getattr(self, "first", self.head(step.features).detach().sum())
            return nn.functional.cross_entropy(self.head(step.features), step.domains)

    objective = Auxiliary()
    fit = trainer(max_epochs=10)
    fit.fit(NetworkModule(linear(), objective=objective, learning_rate=0.05), noise(batch_size=24))
    assert objective.progress[1:] == pytest.approx(np.arange(20) / 20)
    assert fit.callback_metrics["train_loss"] < 0.1


def test_two_processes_share_each_epoch_and_end_alike(tmp_path):
    script = Path(__file__).with_name("two_processes.py")
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    path = {"PYTHONPATH": str(Path(__file__).parents[2])}
    subprocess.run(
        [sys.executable, script, tmp_path],
        env=os.environ | loopback | path,
        check=True,
        timeout=300,
    )
    for name in ("EEGNet", "ShallowFBCSPNet", Deep4Net.__name__):
        first, second = (torch.load(tmp_path / f"{name}-{rank}.pt") for rank in (0, 1))
        for ours, theirs in zip(first["seen"], second["seen"], strict=True):
            assert sorted(ours + theirs) == first["training_trials"]
            assert abs(len(ours) - len(theirs)) <= 1
        assert first["seen"][0] != first["seen"][1]
        torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
        assert first["test"] == second["test"]
