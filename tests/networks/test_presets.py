"""The presets of the networks whose front ends have a fast path, and the keys of their results."""

import braindecode.models
import pytest
import torch

from eegtl import registry
from eegtl.api.build import network_name
from eegtl.api.compose import configuration
from eegtl.api.configs import plain
from eegtl.api.determining import determining
from eegtl.networks.network import Wrapped
from eegtl.training.settings import Recipe

NAMES = ["EEGTCNet", "ATCNet", "EEGConformer", "CTNet"]


@pytest.mark.parametrize("name", NAMES)
def test_a_preset_is_the_class_under_its_released_column(name):
    preset, by_class = (configuration([f"model={each}"]) for each in (name.lower(), name))
    assert plain(preset.model) == plain(by_class.model)
    assert network_name(preset) == name


def test_a_users_network_keeps_a_name_that_became_a_presets(monkeypatch):
    monkeypatch.setitem(registry.added, "atcnet", torch.nn.Linear)
    assert configuration(["model=atcnet"]).model.name == "atcnet"


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("fast", [True, False])
def test_only_results_of_the_stock_pass_keep_their_released_keys(name, fast):
    settings = {"_target_": "eegtl.make_recipe", "name": name, "fast": fast}
    assert ("revision" in determining(settings)) == fast
    assert bool(Recipe(name=name, fast=fast).code) == fast


@pytest.mark.parametrize("name", NAMES)
def test_a_users_bare_model_gets_the_fast_path_and_every_gradient(name):
    model = getattr(braindecode.models, name)(n_chans=2, n_times=640, n_outputs=2)
    X = torch.randn(3, 2, 640)
    wrapped = Wrapped(model, X)
    assert wrapped.fallback_reason is None
    wrapped(*wrapped.prepare(X)).sum().backward()
    assert all(parameter.grad is not None for parameter in model.parameters())
