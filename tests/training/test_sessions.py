from dataclasses import replace

import numpy as np
import pytest
import torch

from eegtl.networks.small_conv_net import SmallConvNet
from eegtl.training.sessions import SessionDataModule
from tests.support import noise_trials


@pytest.mark.parametrize("n_times", [9, 67, 288])
@torch.no_grad()
def test_moments_stand_in_for_torchs_batch_norm_in_either_mode(n_times):
    torch.manual_seed(0)
    network, X = SmallConvNet(3, 2, n_times), 1 + 2 * torch.randn(6, 3, n_times)
    own = network.train()(X)
    torch.testing.assert_close(network(X, network.moments(), 1.0), own, atol=1e-4, rtol=0)
    torch.testing.assert_close(network(X, network.moments()), network.eval()(X), atol=1e-4, rtol=0)


def test_a_batch_blends_the_trials_and_labels_of_one_session():
    def marked(number, n_trials):
        """Channel `number` is 1 at the sample that is the trial's label, and all else is 0."""
        trials = noise_trials(n_trials=n_trials)
        X = np.zeros_like(trials.X)
        X[np.arange(n_trials), number, trials.y] = 1
        return replace(trials, X=X)

    data = SessionDataModule(list(map(marked, range(3), (5, 16, 21))), batch_size=8, validation=0)
    data.setup()
    sizes, batches = np.zeros(3), list(data.train_dataloader())
    for X, y in batches:
        (number,) = X.sum(dim=(0, 2)).nonzero()[:, 0]
        torch.testing.assert_close(X[:, number, :2] / X.sum(dim=(1, 2))[:, None], y)
        sizes[number] += len(y)
    assert sizes.tolist() == [5, 16, 21]
    assert len(batches) == len(data.train_dataloader()) == 6
    assert any(((y > 0.1) & (y < 0.9)).any() for _, y in batches)
