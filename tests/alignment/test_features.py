import numpy as np
import pytest

from eegtl.errors import EegtlError
from eegtl.methods.p300.selection import FeatureAligner, select_similar, select_sources


def features(seed, n=60):
    random = np.random.default_rng(seed)
    return (random.standard_normal((n, 5)) + 1) @ (np.eye(5) + 0.3 * random.random((5, 5)))


def test_alignment_whitens_exactly_and_leaves_a_dead_unit_dead():
    F = features(0) * [1, 1, 0, 1, 1]
    aligner = FeatureAligner.fit(F)
    aligned = aligner.transform(F)
    np.testing.assert_allclose(aligned.T @ aligned / len(F), np.diag([1, 1, 0, 1, 1]), atol=1e-10)
    np.testing.assert_allclose(aligner.transform(np.eye(5)[2]), 0, atol=1e-10)


def test_shrinkage_adds_to_each_eigenvalue():
    F = np.sqrt(3) * np.diag([1.0, 2.0, 10.0])
    expected = np.diag(1 / np.sqrt([1 + 2, 4 + 2, 100 + 2]))
    np.testing.assert_allclose(FeatureAligner.fit(F, 0.5).transform(np.eye(3)), expected)


@pytest.mark.parametrize("shrinkage", [0, 0.5])
def test_online_alignment_uses_the_trials_so_far_and_ends_at_the_offline_reference(shrinkage):
    F = features(1)
    online, offline = FeatureAligner.fit(F[:10], shrinkage), FeatureAligner.fit(F, shrinkage)
    streamed = online.stream(F[10:])
    np.testing.assert_allclose(streamed[4], FeatureAligner.fit(F[:15], shrinkage).transform(F[14]))
    np.testing.assert_allclose(online.transform(F), offline.transform(F))


@pytest.mark.parametrize("seed", range(5))
def test_selection_equals_a_plain_sort_by_distance(seed):
    source, target = features(seed), features(seed + 10)
    distance = [sum((row - target.mean(axis=0)) ** 2) for row in source]
    expected = sorted(range(len(source)), key=distance.__getitem__)[:17]
    assert select_sources(source, target, 17).tolist() == expected


def test_selection_per_class_does_not_starve_a_distant_class():
    y = (np.arange(60) % 6 == 0).astype(int)
    source, target = features(0) + 50 * y[:, None], features(1)
    assert not y[select_sources(source, target, 30)].any()
    kept = select_sources(source, target, 30, y)
    for label, k in [(0, 25), (1, 5)]:
        members = np.flatnonzero(y == label)
        assert set(kept[y[kept] == label]) == set(
            members[select_sources(source[members], target, k)]
        )


def test_similar_sessions_are_ranked_by_the_direction_of_their_response_and_not_its_size():
    y = np.array([0, 1])
    responses = [[10, 10], [-1, 0], [1, 0.1], [0, 1]]
    source = np.concatenate([np.outer(y, response) for response in responses])
    target = np.outer(y, [1, 0])
    assert select_similar(source, [y] * 4, target, y).tolist() == [4, 5, 0, 1]
    assert select_similar(source, [y] * 4, target, y, k=5).tolist() == [4, 5, 0, 1, 6]


def test_too_few_source_samples():
    with pytest.raises(EegtlError, match="k=61 samples from a source that has 60"):
        select_sources(features(0), features(1), 61)
