"""Each objective against an independent computation, and against a planted shift."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.special import log_softmax, softmax
from scipy.stats import entropy
from sklearn.metrics.pairwise import rbf_kernel
from torch import nn

import eegtl
from eegtl.networks.network import Wrapped
from eegtl.training.batches import Batch
from eegtl.training.fit import fit_network
from eegtl.training.objective import Step, build_objective
from eegtl.training.sampling import balanced_batches
from eegtl.training.settings import TrainingSettings
from tests.support import noise_trials

SIZES = (7, 0, 12, 5)  # of the domains; one is absent from the batch


class Example:
    """A step whose features are its inputs."""

    def __init__(self, seed=0, progress=0.3):
        random = np.random.default_rng(seed)
        self.domains = random.permutation(np.repeat(range(4), SIZES))
        self.X = random.standard_normal((24, 5)) * (1 + self.domains[:, None])
        self.target = 1 + 3 * random.standard_normal((9, 5))
        self.y = random.integers(3, size=24)
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Flatten(), nn.Linear(5, 3)).double()
        self.inputs = torch.tensor(self.X, requires_grad=True)
        labels, domains = torch.tensor(self.y), torch.tensor(self.domains)
        batch = Batch(self.inputs, labels, domains, 4, target=Batch(torch.tensor(self.target)))
        self.logged = {}
        network = Wrapped(self.model, self.inputs[:2].detach())
        self.step = Step(network, batch, progress=progress, log=self.logged.__setitem__)

    def logits(self, X):
        return self.model(torch.tensor(X)).detach().numpy()

    def cross_entropy(self):
        return -log_softmax(self.logits(self.X), axis=1)[range(24), self.y].mean()

    def groups(self, towards):
        if towards == "target":
            return [self.X, self.target]
        return [self.X[self.domains == each] for each in np.unique(self.domains)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("towards", ["sources", "target"])
def test_coral_is_the_distance_between_numpys_covariances(towards, seed):
    example = Example(seed)
    pairs = combinations(example.groups(towards), 2)
    expected = np.mean([((np.cov(a.T) - np.cov(b.T)) ** 2).sum() / (4 * 5**2) for a, b in pairs])
    loss = eegtl.CORAL(weight=3, towards=towards)(example.step)
    assert example.logged["coral"].item() == pytest.approx(expected)
    assert loss.item() == pytest.approx(example.cross_entropy() + 3 * expected)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("towards", ["sources", "target"])
def test_mmd_is_the_discrepancy_under_scikit_learns_kernels(towards, seed):
    example = Example(seed)
    groups = example.groups(towards)
    typical = pdist(np.concatenate(groups), "sqeuclidean").mean()

    def k(a, b):
        kernel = np.mean([rbf_kernel(a, b, 1 / (c * typical)) for c in (0.25, 0.5, 1, 2, 4)], 0)
        return kernel[~np.eye(len(a), dtype=bool)].mean() if a is b else kernel.mean()

    expected = np.mean([k(a, a) + k(b, b) - 2 * k(a, b) for a, b in combinations(groups, 2)])
    loss = eegtl.MMD(weight=3, towards=towards)(example.step)
    assert loss.item() == pytest.approx(example.cross_entropy() + 3 * expected)


def test_mmd_finds_no_distance_between_small_samples_of_one_distribution():
    torch.manual_seed(0)
    X, found = torch.randn(64, 50), {}
    batch = Batch(X, torch.arange(64) % 2, torch.arange(64) // 8, 8)
    eegtl.MMD()(Step(Wrapped(nn.Sequential(nn.Linear(50, 2)), X), batch, log=found.__setitem__))
    assert abs(found["mmd"]) < 0.01  # with each trial's own kernel it would be 0.15


def test_mcc_is_the_papers_sum_over_trials_and_classes():
    example = Example()
    p = softmax(example.logits(example.target) / 2.5, axis=1)
    weights = 1 + np.exp(-entropy(p, axis=1))
    weights *= len(p) / weights.sum()
    C = sum(weight * np.outer(row, row) for weight, row in zip(weights, p, strict=True))
    expected = sum(C[j, k] / C[j].sum() for j in range(3) for k in range(3) if j != k) / 3
    loss = eegtl.MCC(weight=2, temperature=2.5)(example.step)
    assert loss.item() == pytest.approx(example.cross_entropy() + 2 * expected)


def test_label_smoothing_spreads_a_share_over_all_classes():
    example = Example()
    labels = 0.7 * np.eye(3)[example.y] + 0.1
    expected = -(labels * log_softmax(example.logits(example.X), axis=1)).sum(axis=1).mean()
    assert eegtl.LabelSmoothing(0.3)(example.step).item() == pytest.approx(expected)


def test_mixup_blends_the_labels_as_it_blends_the_trials():
    # Each trial is its own label, so the network's input is the blended label.
    y = torch.arange(12) % 3
    X, model, seen = torch.eye(3)[y], nn.Linear(3, 3), []
    step = Step(Wrapped(model, X), Batch(X, y))
    model.register_forward_hook(lambda _, inputs, logits: seen.append((inputs[0], logits)))
    torch.manual_seed(0)
    loss = eegtl.Mixup(alpha=5)(step)
    ((blend, logits),) = seen
    assert ((blend > 0.1) & (blend < 0.9)).any()
    torch.testing.assert_close(loss, -(blend * logits.log_softmax(1)).sum(1).mean())


def test_dann_trains_the_adversary_and_reverses_its_gradient_for_the_features():
    example, dann = Example(progress=0.3), eegtl.DANN(weight=2)
    dann.setup(example.step)
    weights = dann.adversary[0].weight
    found = torch.autograd.grad(dann(example.step), [example.inputs, weights])

    X = example.inputs
    task = nn.functional.cross_entropy(example.model(X), torch.tensor(example.y))
    naming = nn.functional.cross_entropy(dann.adversary(X), torch.tensor(example.domains))
    (of_task,) = torch.autograd.grad(task, X)
    of_naming, of_adversary = torch.autograd.grad(naming, [X, weights])
    torch.testing.assert_close(found[0], of_task - 2 * np.tanh(5 * 0.3) * of_naming)
    torch.testing.assert_close(found[1], of_adversary)


def test_a_list_adds_the_losses_and_asks_for_what_any_member_does():
    example, members = Example(), [eegtl.CORAL(), eegtl.MCC()]
    both = build_objective(members)
    assert (both.uses_target, both.balanced_domains) == (True, True)
    assert both(example.step).item() == pytest.approx(sum(m(example.step).item() for m in members))


class Mixing(nn.Module):
    def __init__(self):
        super().__init__()
        self.mix, self.out = nn.Linear(3, 2, bias=False), nn.Linear(2, 2)
        self.mix.weight.data = torch.tensor([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]])

    def forward(self, X):
        return self.out(self.mix(X[:, :, 0]))


@pytest.mark.parametrize("towards", ["sources", "target"])
@pytest.mark.parametrize("objective", [eegtl.CORAL, eegtl.MMD, eegtl.DANN])
def test_the_features_let_go_of_a_channel_in_which_people_differ(objective, towards):
    def person(name, shifted):
        trials = noise_trials(name, n_trials=200)
        X = trials.X.copy()
        X[:, 0] += 2 * trials.y[:, None]
        if shifted:
            X[:, 1] = 3 * X[:, 1] + 4
        return replace(trials, X=X)

    def excess_variance(weight):
        sources = [person("1", False), person("2", towards == "sources")]
        data = eegtl.TrialsDataModule(sources, person("3", True), reference="offline", validation=0)
        torch.manual_seed(0)
        network, chosen = Mixing(), objective(weight=weight, towards=towards)
        fit_network(
            network, data, TrainingSettings(objective=chosen, max_epochs=25, learning_rate=0.03)
        )
        spreads = [
            network.mix(torch.tensor(person("4", shifted).X[:, :, 0])).var(dim=0).sum().item()
            for shifted in (False, True)
        ]
        return spreads[1] / spreads[0] - 1

    assert excess_variance(weight=1) < 0.5 * excess_variance(weight=0)


@settings(deadline=None, max_examples=40, derandomize=True)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=30), st.integers(4, 70))
def test_balanced_batches_treat_domains_and_trials_alike(sizes, batch_size):
    domains = np.repeat(range(len(sizes)), sizes)
    batches = balanced_batches(domains, batch_size, 20, np.random.default_rng(0))
    for batch in batches:
        _, counts = np.unique(domains[batch], return_counts=True)
        assert len(set(counts)) == 1
        assert len(counts) >= min(2, len(sizes))
        assert batch_size / 2 <= len(batch) <= batch_size
    uses = np.bincount(np.concatenate(batches), minlength=len(domains))
    assert np.ptp(np.bincount(domains, uses)) <= counts[0]
    assert all(np.ptp(uses[domains == each]) <= 1 for each in range(len(sizes)))
