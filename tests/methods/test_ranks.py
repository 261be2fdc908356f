"""People who lack different directions, as after ICA."""

from dataclasses import replace

import numpy as np
import pytest

from eegtl import Decoder
from eegtl.alignment.spd import covariances, fill_null_space
from tests.support import make_pipeline, simulated


def without_directions(trials, count):
    random = np.random.default_rng(int(trials.subject))
    removed = np.linalg.qr(random.normal(size=(trials.X.shape[1], count)))[0]
    return replace(trials, X=(trials.X - removed @ removed.T @ trials.X).astype(np.float32))


def score(dataset, tangent_point):
    hits, method = [], replace(make_pipeline("ea_tangent").method, tangent_point=tangent_point)
    for target in dataset:
        sources = [trials for trials in dataset if trials is not target]
        decoder = Decoder.fit("ea_tangent", method, sources).calibrate(target[:24])
        hits.append(decoder.predict_proba(target[24:]).argmax(axis=1) == target.y[24:])
    return np.mean(hits)


# One dataset has 432 test trials, and what it loses varies by some points with its seed.
@pytest.mark.parametrize(
    ("tangent_point", "n_seeds", "margin"), [("mean", 1, 0.04), ("identity", 3, 0.03)]
)
def test_a_lower_rank_costs_little(tangent_point, n_seeds, margin):
    whole, lower = [], []
    for seed in range(n_seeds):
        dataset = simulated(n_trials=96, n_chans=16, seed=seed)
        reduced = [without_directions(t, 1 + int(t.subject) % 3) for t in dataset]
        whole.append(score(dataset, tangent_point))
        lower.append(score(reduced, tangent_point))
    assert np.mean(lower) > np.mean(whole) - margin > 0.6


def test_only_the_missing_direction_is_filled():
    covs = covariances(np.random.default_rng(0).normal(size=(5, 4, 100)))
    assert fill_null_space(covs) is covs
    covs[:, 2], covs[:, :, 2] = 0, 0
    added = fill_null_space(covs, np.diag([1.0, 2, 3, 4])) - covs
    np.testing.assert_allclose(added, [np.diag([0, 0, 3, 0])] * 5, atol=1e-12)
