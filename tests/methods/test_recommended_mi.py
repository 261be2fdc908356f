from dataclasses import replace

import numpy as np
import pytest

from eegtl.data.montage import reflected
from eegtl.methods.tangent.time_resolved import TimeResolvedTangent, ridge_across_subjects
from eegtl.training.workspace import Workspace
from tests.support import make_pipeline, noise_trials, simulated


def named(ch_names, classes):
    trials = noise_trials(n_classes=len(classes))
    return replace(trials, info=replace(trials.info, ch_names=ch_names, classes=classes))


def test_reflection_swaps_hemispheres_and_hands():
    trials = named(("FT9", "Cz", "FT10"), ("feet", "left_hand", "right_hand"))
    image = reflected(trials)
    np.testing.assert_array_equal(image.X, trials.X[:, ::-1])
    assert image.y[:3].tolist() == [0, 2, 1]


@pytest.mark.parametrize(
    ("ch_names", "classes"),
    [
        (("C3", "Cz", "C2"), ("left", "right")),
        (("E1", "E2", "Cz"), ("left", "right")),
        (("Fz", "Cz", "Pz"), ("left", "right")),
        (("C3", "Cz", "C4"), ("feet", "right_hand")),
        (("C3", "Cz", "C4"), ("0", "1")),
    ],
)
def test_what_has_no_mirror_image_is_not_reflected(ch_names, classes):
    assert reflected(named(ch_names, classes)) is None


def test_windows_find_classes_that_differ_only_in_timing():
    def person(subject):
        trials = noise_trials(subject, n_trials=60)
        X = trials.X.copy()
        X[trials.y == 0, 0, :32] *= 2
        X[trials.y == 1, 0, 32:] *= 2
        return replace(trials, X=X * np.float32(int(subject)))

    *sources, target = map(person, "1234")
    method = TimeResolvedTangent()
    method.fit(sources, Workspace())
    method.calibrate(target[:0])
    assert np.mean(method.predict_proba(target).argmax(axis=1)[10:] == target.y[10:]) > 0.95


def test_features_without_information_give_unsure_answers():
    random = np.random.default_rng(0)
    features, labels = random.standard_normal((6, 40, 100)), np.tile([0, 1], (6, 20))
    weights = ridge_across_subjects(list(features), list(labels), list("abcdef"), 2)
    assert np.std(random.standard_normal((200, 100)) @ weights) < 0.15


def test_recommended_averages_its_members_and_passes_on_the_seed(models):
    *sources, target = simulated()
    without = make_pipeline("recommended", "mi", "pipeline.recommended.weights.network=0")
    assert set(without.method.members) == {"session", "tangent"}
    method = make_pipeline("recommended", "mi", "seed=3").method.method.method  # unwrapped
    method.fit(sources, Workspace(models))
    assert method.diagnostics() == {"sources_reflected": "yes"}
    assert method.members["network"].seed == 3
    method.calibrate(target[:24])
    network, session, tangent = (
        method.members[k].predict_proba(target[24:]) for k in ("network", "session", "tangent")
    )
    method.calibrate(target[:24])
    expected = (network + 2 * session + 4 * tangent) / 7
    np.testing.assert_allclose(method.predict_proba(target[24:]), expected)
