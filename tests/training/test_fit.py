import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from torch.optim.optimizer import register_optimizer_step_post_hook

from eegtl import EegtlError, align, load_network
from eegtl.methods.deep.shared import probabilities
from eegtl.training.aligned_sources import AlignedSource, kept_in_memory
from eegtl.training.batches import ArrayDataModule
from eegtl.training.datamodule import TrialsDataModule
from eegtl.training.fit import fit_network
from eegtl.training.networks import trained_network
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace
from tests.support import noise_trials, simulated


def train(sources, folder=None, *, name="EEGNet", fast=True, seed=0, **settings):
    recipe = Recipe(
        name=name, fast=fast, training=TrainingSettings(**{"max_epochs": 2, **settings})
    )
    return trained_network(recipe, sources, Workspace(folder), alignment="ea", block=24, seed=seed)


def test_the_data_module_aligns_each_domain_and_serves_each_trial_once():
    domains = [noise_trials("1", n_trials=50), noise_trials("2", n_trials=30)]
    data = TrialsDataModule(domains, alignment="ra", block=24, batch_size=16)
    data.setup()
    batches = [*data.train_dataloader(), *data.val_dataloader()]
    served = torch.cat([X for X, _ in batches])[:, 0, 0].sort().values
    expected = np.concatenate([align(domain.X, "ra") for domain in domains])[:, 0, 0]
    np.testing.assert_array_equal(served, np.sort(expected))
    assert torch.cat([y for _, y in data.val_dataloader()]).bincount().tolist() == [8, 8]


def test_sources_that_are_in_memory_are_not_copied_and_give_the_same_batches():
    domains = [noise_trials("1", n_trials=50), noise_trials("2", n_trials=30)]
    options = {"alignment": "ea", "batch_size": 16}
    sources = [AlignedSource(domain, "ea", 24) for domain in domains]
    copied = TrialsDataModule(domains, **options)
    copied.setup()
    with kept_in_memory(sources):
        shared = TrialsDataModule(domains, **options)
        shared.setup()
        assert np.shares_memory(shared.tensors[0][50].numpy(), sources[1].in_memory())
    assert sources[1].in_memory() is None
    batches = [list(map(tuple, data.train_dataloader())) for data in (shared, copied)]
    torch.testing.assert_close(*batches)


def test_validation_is_not_augmented():
    data = TrialsDataModule([noise_trials()], augmentations=[lambda X, y: (100 * X, y)])
    ((X, _),), ((X_val, _),) = data.train_dataloader(), data.val_dataloader()
    assert X.std() > 50 > X_val.std()


def test_p300_classes_weigh_equally():
    data = TrialsDataModule(simulated("p300")[:1])
    totals = data.class_weights()[data.y].numpy()
    assert totals[data.y == 0].sum() == pytest.approx(totals[data.y == 1].sum())


def fitted_line(n_trials, **settings):
    """Return the history of a linear model on noise, and the rate of each of its steps."""
    X = np.random.default_rng(0).standard_normal((n_trials, 4), dtype=np.float32)
    data = ArrayDataModule(lambda: iter([X]), np.arange(n_trials) % 2, 2, batch_size=8)
    rates = []
    with register_optimizer_step_post_hook(lambda o, *_: rates.append(o.param_groups[0]["lr"])):
        return fit_network(torch.nn.Linear(4, 2), data, TrainingSettings(**settings)), rates


@pytest.mark.parametrize("n_trials", [10, 40, 240])
def test_a_budget_in_steps_is_the_same_for_any_size_and_anneals_by_the_step(n_trials):
    _, rates = fitted_line(n_trials, max_steps=24, learning_rate=0.1)
    np.testing.assert_allclose(rates, 0.1 * np.cos(np.pi * np.arange(24) / 48) ** 2)


def test_epochs_and_patience_cap_a_budget_in_steps():
    assert len(fitted_line(40, max_steps=400, max_epochs=3)[0]) == 3
    # Nothing is learnt, so the first epoch stays the best; ten steps are three epochs of four.
    assert len(fitted_line(40, max_steps=400, patience_steps=10, learning_rate=0)[0]) == 1 + 3


def test_a_budget_in_epochs_anneals_by_the_epoch():
    assert fitted_line(20, max_epochs=2, learning_rate=1)[1] == pytest.approx([1, 1, 0.5, 0.5])


def test_sgd_takes_the_steps_of_momentum_and_an_l2_penalty_at_a_constant_rate():
    X, y = np.random.default_rng(0).standard_normal((20, 4), dtype=np.float32), np.arange(20) % 2
    network = torch.nn.Linear(4, 2, bias=False)
    weights, velocity = network.weight.detach().numpy().copy(), 0
    for _ in range(5):
        gradient = (softmax(X @ weights.T, axis=1) - np.eye(2)[y]).T @ X / len(X)
        velocity = 0.9 * velocity + gradient + 0.1 * weights
        weights = weights - 0.5 * velocity
    settings = TrainingSettings(optimizer="sgd", max_epochs=5, learning_rate=0.5, weight_decay=0.1)
    fit_network(network, ArrayDataModule(lambda: iter([X]), y, 2, validation=0), settings)
    np.testing.assert_allclose(network.weight.detach(), weights, atol=1e-5)


def test_early_stopping_restores_the_best_weights():
    random = np.random.default_rng(0)
    X, y = random.standard_normal((60, 40), dtype=np.float32), np.arange(60) % 2
    network, data = torch.nn.Linear(40, 2), ArrayDataModule(lambda: iter([X]), y, 2)
    settings = TrainingSettings(max_epochs=500, patience=5, learning_rate=0.05)
    losses = [row["val_loss"] for row in fit_network(network, data, settings)]
    assert len(losses) == np.argmin(losses) + 1 + 5
    held_out = data.val_index
    loss = torch.nn.functional.cross_entropy(
        network(torch.tensor(X)[held_out]), torch.tensor(y)[held_out]
    )
    assert loss.item() == pytest.approx(min(losses), rel=1e-5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_training_reaches_the_caller(number):
    class Signalling(torch.nn.Linear):
        def forward(self, X):
            signal.raise_signal(number)
            return super().forward(X)

    def handler(*_):
        raise KeyboardInterrupt

    data = ArrayDataModule(lambda: iter([np.ones((8, 2))]), np.arange(8) % 2, 2)
    previous = signal.signal(number, handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit_network(Signalling(2, 2), data, TrainingSettings(max_epochs=1))
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, previous)


def test_a_short_training_learns_more_than_two_classes():
    *sources, target = simulated(n_trials=96, n_classes=3)
    network = train(sources, name="ShallowFBCSPNet", max_epochs=12)
    assert np.mean(probabilities(network, align(target.X)).argmax(1) == target.y) > 0.5


# The fast path must see the augmented trials, in all that it computes of them.
@pytest.mark.parametrize("augmentations", [[], [lambda X, y: (10 * X + 3, y)]])
def test_fast_and_stock_trainings_agree(augmentations):
    sources, networks = simulated()[:2], []
    for fast in (True, False):
        recipe = Recipe(
            fast=fast,
            options={"drop_prob": 0},
            training=TrainingSettings(max_epochs=2, augmentations=augmentations),
        )
        networks.append(
            trained_network(recipe, sources, Workspace(), alignment="ea", block=24, seed=0)
        )
    fast, stock = (probabilities(network, align(sources[0].X)) for network in networks)
    np.testing.assert_allclose(fast, stock, atol=5e-3)


def test_a_stored_network_opens_with_its_curves(tmp_path):
    sources = simulated()[:2]
    network = train(sources, tmp_path, logger="tensorboard")
    (folder,) = tmp_path.iterdir()
    assert pd.read_csv(folder / "metrics.csv")["epoch"].tolist() == [0, 1]
    assert list(folder.glob("tensorboard/events*"))
    X = sources[0].X
    np.testing.assert_array_equal(probabilities(load_network(folder), X), probabilities(network, X))


def test_whatever_determines_a_network_is_in_its_key(tmp_path):
    sources = simulated()[:1]
    train(sources, tmp_path)
    train(sources, tmp_path, accelerator="cpu")
    assert len(list(tmp_path.iterdir())) == 1
    train(sources, tmp_path, seed=1)
    train(sources, tmp_path, weight_decay=0.1)
    train([replace(sources[0], y=1 - sources[0].y)], tmp_path)
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize(
    "settings",
    [
        {"precision": "bfloat16"},
        {"augmentations": [{"name": "GaussianNoise", "probability": 1.0, "std": 1.0}]},
        {"augmentations": {"name": "Mixup", "alpha": 1.0}},
        {"validation": 0},
        {"optimizer": {"_target_": "torch.optim.RMSprop"}},
        {"scheduler": None},
        {"objective": {"_target_": "eegtl.DANN"}},
        {"lightning": {"gradient_clip_val": 1e-9}},
        {"optimizer": "sgd"},
    ],
)
def test_options_change_the_training_and_stay_repeatable(settings):
    sources = simulated()[:2]
    plain, first, second = (
        probabilities(train(sources, **chosen), sources[0].X) for chosen in ({}, settings, settings)
    )
    np.testing.assert_array_equal(first, second)
    assert not np.array_equal(first, plain)


def test_a_diverging_training_says_so():
    with pytest.raises(EegtlError, match="not finite"):
        train(simulated()[:1], learning_rate=1e30, max_epochs=5)
