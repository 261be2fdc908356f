"""The tangent-space classifier with many subjects, and with many channels."""

from dataclasses import replace

import numpy as np
import pytest
from pyriemann.utils.mean import mean_riemann
from pyriemann.utils.tangentspace import tangent_space
from sklearn.linear_model import LogisticRegression

from eegtl import Trials
from eegtl.alignment import spd
from eegtl.alignment.signal import Aligner, align
from eegtl.methods import memo
from eegtl.methods.tangent import classifier
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, simulated


def test_ea_tangent_equals_pyriemanns_vectors_at_the_identity():
    *sources, target = simulated()
    method = make_pipeline("ea_tangent").method
    method.fit(sources, Workspace())
    method.calibrate(target[:24])

    def vectors(X):
        return tangent_space(spd.covariances(X), np.eye(X.shape[1]))

    peer = LogisticRegression(max_iter=1000).fit(
        np.concatenate([vectors(align(source.X)) for source in sources]),
        np.concatenate([source.y for source in sources]),
    )
    expected = peer.predict_proba(vectors(Aligner().fit(target.X[:24]).transform(target.X[24:])))
    np.testing.assert_allclose(method.predict_proba(target[24:]), expected, atol=5e-3)


def test_each_source_is_computed_once_for_all_folds(monkeypatch):
    dataset = [replace(each, session="not seen before") for each in simulated()]
    calls = []
    monkeypatch.setattr(classifier, "align", lambda X, *_: calls.append(X) or X)
    method = make_pipeline("ea_tangent").method
    for target in dataset:
        method.fit([each for each in dataset if each is not target], Workspace())
    assert len(calls) == len(dataset)


@pytest.mark.parametrize(("free", "n_calls"), [(4 * 2400, 3), (4 * 2399, 6)])
def test_a_memo_may_grow_into_a_quarter_of_the_free_memory(free, n_calls, monkeypatch):
    monkeypatch.setattr(memo, "_MAX_BYTES", 0)
    monkeypatch.setattr(memo, "free_memory", lambda: free)
    calls = []
    remembered = memo.memoised(10)(lambda number: calls.append(number) or np.zeros(100))
    for number in [1, 2, 3] * 2:
        remembered(number)
    assert len(calls) == n_calls


def test_256_channels_with_fewer_samples_than_channels():
    rng, y = np.random.default_rng(0), np.arange(16) % 2
    people = []
    for subject in range(3):
        X = rng.normal(size=(16, 256, 200))
        X[y == 1, :8] *= 3
        people.append(Trials.from_arrays(X, y, sfreq=100, subject=subject))
    method = make_pipeline("ea_tangent").method
    method.fit(people[:2], Workspace())
    method.calibrate(people[2][:10])
    assert method.predict_proba(people[2][10:]).argmax(axis=1).tolist() == y[10:].tolist()


def test_one_decomposition_fills_and_maps():
    covs = spd.covariances(np.random.default_rng(0).normal(size=(5, 6, 100)))
    covs[:3, 2], covs[:3, :, 2], covs[4] = 0, 0, 0
    expected = spd.tangent_vectors(spd.fill_null_space(covs))
    np.testing.assert_allclose(spd.filled_tangent_vectors(covs), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_long_steps_reach_pyriemanns_mean_where_the_safe_ones_have_not(seed):
    rng = np.random.default_rng(seed)
    heads = rng.normal(size=(12, 10, 10)) * np.geomspace(1, 0.1, 10)
    covs, weights = spd.covariances(heads @ rng.normal(size=(12, 10, 50))), rng.uniform(1, 2, 12)
    expected = mean_riemann(covs, sample_weight=weights, tol=1e-10, maxiter=1000)
    found = spd.geometric_mean(covs, weights, max_iter=25, long_steps=True)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    with pytest.warns(UserWarning, match="did not converge"):
        spd.geometric_mean(covs, weights, max_iter=25)
