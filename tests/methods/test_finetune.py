"""Fine-tuning of the whole network."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import eegtl
from eegtl import EegtlError, SharedNetwork
from eegtl.networks.tensors import weights_of
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace
from tests.support import noise_trials

RECIPE = Recipe(training=TrainingSettings(max_epochs=2))
SOURCES = [noise_trials("a"), noise_trials("b")]


def planted(n_trials=80):
    """A person whose classes differ in a way that no source's do."""
    trials = noise_trials("new", n_trials=n_trials)
    X = trials.X.copy()
    X[trials.labels == 1, 0] += 2 * np.sin(np.arange(64, dtype=np.float32))
    return replace(trials, X=X)


def tuned(models, calibration, **settings):
    adapter = eegtl.FineTuneAdapter(**{"steps": 5, **settings})
    method = SharedNetwork(recipe=RECIPE, alignment="none", adapter=adapter)
    method.fit(SOURCES, Workspace(models))
    method.calibrate(calibration)
    return method


def changes(method):
    start, end = weights_of(method.networks_[0]), weights_of(method.adapted_[0])
    return {name: end[name] - start[name] for name in start if start[name].dtype.kind == "f"}


def test_it_learns_what_only_the_target_shows(models):
    target = planted()
    method = tuned(models, target[:40], steps=60, prior_trials=0)
    answers = method.predict_proba(target[40:].unlabelled())
    assert (answers.argmax(axis=1) == target.labels[40:]).mean() > 0.9


@pytest.mark.parametrize("rule", ["frozen", "target"])
def test_every_weight_moves_and_the_statistics_follow_the_rule(rule, models):
    method = tuned(models, planted()[:12], batch_norm=rule)
    for name, change in changes(method).items():
        if "running" in name:
            assert change.any() == (rule == "target"), name
        elif "weight" in name:  # a bias that the next batch norm removes has no gradient
            assert change.any(), name


def test_the_share_of_the_change_grows_with_the_labels(models):
    whole = changes(tuned(models, planted()[:12], prior_trials=0))
    held = changes(tuned(models, planted()[:12], prior_trials=36))
    for name in whole:
        np.testing.assert_allclose(held[name], whole[name] / 4, atol=1e-6)


@pytest.mark.parametrize("index", [slice(0), slice(0, 12, 2)], ids=["no trials", "one class"])
def test_without_two_classes_the_network_stays(index, models):
    assert not any(change.any() for change in changes(tuned(models, planted()[index])).values())


def test_a_class_that_the_calibration_lacks_is_not_unlearnt():
    three = [noise_trials(name, n_classes=3) for name in ("a", "b", "new")]
    adapter = eegtl.FineTuneAdapter(steps=5)
    method = SharedNetwork(recipe=RECIPE, alignment="none", adapter=adapter)
    method.fit(three[:2], Workspace())
    method.calibrate(three[2][np.flatnonzero(three[2].labels != 1)])
    (bias,) = [change for name, change in changes(method).items() if "classifier.bias" in name]
    assert (bias != 0).tolist() == [True, False, True]


def test_it_is_repeatable_and_leaves_torchs_generator_alone(models):
    state = torch.get_rng_state()
    first, second = (changes(tuned(models, planted()[:40])) for _ in range(2))
    assert all(np.array_equal(first[name], second[name]) for name in first)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "settings", [{"steps": 0}, {"batch_norm": "mine"}, {"prior_trials": -1}, {"batch_size": 1}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(EegtlError, match=next(iter(settings))):
        eegtl.FineTuneAdapter(**settings)
