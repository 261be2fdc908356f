import copy

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import entropy

from eegtl.training.adaptation import AdamState, information_loss
from eegtl.training.objectives import class_confusion

LOGITS = np.random.default_rng(0).normal(0, 3, (8, 3))
P = softmax(LOGITS / 2, axis=1)


def test_information_loss_is_minus_the_mutual_information():
    expected = entropy(P, axis=1).mean() - entropy(P.mean(axis=0))
    assert information_loss(torch.tensor(LOGITS), 2).item() == pytest.approx(expected)


def test_class_confusion_against_explicit_sums():
    weights = 1 + np.exp(-entropy(P, axis=1))
    C = [[sum(weights * P[:, i] * P[:, j]) for j in range(3)] for i in range(3)]
    expected = sum(C[i][j] / sum(C[i]) for i in range(3) for j in range(3) if i != j) / 3
    assert class_confusion(torch.tensor(LOGITS), 2).item() == pytest.approx(expected)


def test_the_storable_adam_steps_like_torch_adam():
    ours = torch.nn.Linear(3, 2)
    theirs = copy.deepcopy(ours)
    state, optimizer = AdamState.start(ours), torch.optim.Adam(theirs.parameters(), 0.1)
    X = torch.tensor(LOGITS, dtype=torch.float32)
    for _ in range(4):
        state.step(ours, ours(X).square().sum(), 0.1)
        optimizer.zero_grad()
        theirs(X).square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(ours.weight, theirs.weight)
