import copy
import logging
import subprocess
import sys

import braindecode.models
import pytest
import torch

from eegtl.errors import EegtlError
from eegtl.networks.network import Network
from eegtl.networks.spec import NetworkSpec
from eegtl.progress import say_once

NAMES = ["EEGNet", "ShallowFBCSPNet", "Deep4Net"]


def make(name="EEGNet", n_times=448, **changes):
    fields = {"ch_names": ["C3", "Cz", "C4"], "n_outputs": 4, "sfreq": 128} | changes
    return Network(NetworkSpec(name=name, n_times=n_times, **fields))


@pytest.fixture
def notices(caplog):
    say_once.cache_clear()
    caplog.set_level(logging.INFO, "eegtl")
    return lambda: [log.message for log in caplog.records if log.name.startswith("eegtl")]


@pytest.mark.parametrize("name", [*NAMES, "EEGTCNet", "ATCNet", "EEGConformer", "CTNet"])
def test_state_dicts_load_either_way(name, notices):
    X = torch.randn(6, 3, 448)
    network = make(name)
    stock = getattr(braindecode.models, name)(n_chans=3, n_times=448, n_outputs=4).eval()
    network.infer(X)
    stock.load_state_dict(network.module.state_dict())
    other = make(name).eval()
    other.module.load_state_dict(stock.state_dict())
    for ours in (network.eval(), other):
        torch.testing.assert_close(ours.infer(X), stock(X), rtol=1e-4, atol=1e-4)
    assert list(network.state_dict()) == [f"module.{key}" for key in stock.state_dict()]
    assert notices() == []


@pytest.mark.parametrize(
    ("name", "fast"),
    [*((name, True) for name in [*NAMES, "EEGTCNet", "SCCNet"]), ("EEGNet", False)],
)
@pytest.mark.parametrize("n_trials", [1, 6])
def test_the_head_finishes_what_the_features_begin(name, fast, n_trials):
    network, X = make(name, fast=fast).double().eval(), torch.randn(n_trials, 3, 448).double()
    torch.testing.assert_close(network.head(network.features(X)), network.module(X))
    assert list(network.head.parameters()) == list(network.module.final_layer.parameters())


def test_a_model_with_several_last_layers_runs_but_has_no_head():
    network = make("ATCNet", n_times=640)
    assert network.infer(torch.randn(2, 3, 640)).shape == (2, 4)
    with pytest.raises(EegtlError, match="ATCNet does not end in a single last layer"):
        network.features(torch.randn(2, 3, 640))


def test_a_copy_shares_nothing():
    network, X = make().eval(), torch.randn(4, 3, 448)
    before = network.infer(X)
    other = copy.deepcopy(network).train()
    other.infer(X).sum().backward()
    torch.optim.SGD(other.parameters(), lr=1).step()
    assert torch.equal(network.infer(X), before)
    assert not torch.allclose(other.eval().infer(X), before)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("EEGNet", {"pool_mode": "max"}),
        ("EEGNet", {"activation": "GELU"}),
        ("ShallowFBCSPNet", {"pool_mode": "max"}),
        ("ShallowFBCSPNet", {"conv_nonlin": "ReLU"}),
        ("ShallowFBCSPNet", {"batch_norm": False}),
        ("Deep4Net", {"first_pool_mode": "mean"}),
        ("Deep4Net", {"later_pool_mode": "mean"}),
        ("Deep4Net", {"pool_time_stride": 2}),
        ("Deep4Net", {"stride_before_pool": True}),
        ("Deep4Net", {"activation_first_conv_nonlin": "SiLU"}),
        ("Deep4Net", {"activation_later_conv_nonlin": "SiLU"}),
        ("Deep4Net", {"first_pool_nonlin": "Tanh"}),
        ("Deep4Net", {"later_pool_nonlin": "Tanh"}),
        ("Deep4Net", {"batch_norm": False}),
        ("EEGTCNet", {"activation": "ReLU"}),
        ("EEGConformer", {"activation": "ReLU", "num_layers": 1}),
        ("CTNet", {"activation_patch": "ReLU", "num_layers": 1}),
    ],
    ids=str,
)
def test_uncovered_settings_take_the_stock_pass_and_say_so_once(name, options, notices):
    make(name, options=options)
    network, X = make(name, options=options).eval(), torch.randn(6, 3, 448)
    assert next(iter(options)) in network.fallback_reason
    assert notices() == [f"Using braindecode's own forward pass: {network.fallback_reason}."]
    assert torch.equal(network(*network.prepare(X)), network.module(X))


def test_asking_for_the_stock_pass_is_no_fallback(notices):
    network, X = make(fast=False).eval(), torch.randn(2, 3, 448)
    assert torch.equal(network.infer(X), network.module(X))
    assert (network.fallback_reason, notices()) == (None, [])


@pytest.mark.parametrize(
    ("name", "n_times", "expected"),
    [
        ("EEGNet", 14, "kernel_length 64 -> 7, pool1_kernel_size 4 -> 1"),
        ("ShallowFBCSPNet", 14, "filter_time_length 25 -> 3, pool_time_length 75 -> 7"),
        ("Deep4Net", 14, "filter_length_4 10 -> 4, pool_time_length 3 -> 1"),
        ("Deep4Net", 128, "filter_length_4 10 -> 8, pool_time_length 3 -> 2"),
    ],
)
def test_short_trials_shrink_the_network_by_a_fixed_rule(name, n_times, expected, notices):
    assert make(name, n_times).infer(torch.randn(5, 3, n_times)).shape == (5, 4)
    (notice,) = notices()
    assert expected in notice


@pytest.mark.parametrize(("name", "shortest"), list(zip(NAMES, [27, 99, 441], strict=True)))
def test_defaults_stay_wherever_they_fit(name, shortest, notices):
    make(name, shortest)
    assert notices() == []
    make(name, shortest - 1)
    assert "is shrunk to fit" in notices()[0]


def test_a_length_that_the_user_set_never_shrinks():
    assert (
        make("ShallowFBCSPNet", 40, options={"filter_time_length": 30}).module.filter_time_length
        == 30
    )
    with pytest.raises(EegtlError, match=r"14 samples are too short .* filter_time_length=30"):
        make("ShallowFBCSPNet", 14, options={"filter_time_length": 30})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "eegnett"}, "Did you mean 'EEGNet'"),
        ({"name": "torch.nn.Linear"}, "does not know"),
        ({"options": {"dropprob": 0.1}}, "Did you mean 'drop_prob'"),
        ({"options": {"n_times": 5}}, "n_times comes from the data"),
        ({"options": {"activation": "torch.nn.ELU"}}, "Unknown activation"),
        ({"options": {"activation": "Linear"}}, "Unknown activation"),
        ({"options": {"activation": torch.nn.ELU}}, "must be a JSON value"),
        ({"options": {"drop_prob": float("nan")}}, "must be a JSON value"),
        ({"options": {"drop_prob": 2}}, "dropout probability has to be between 0 and 1"),
        ({"options": {"kernel_length": 0}}, "kernel_length of EEGNet must be a whole number"),
        ({"name": "EEGConformer", "n_times": 14}, "does not work on trials of 3 channels x 14"),
        ({"ch_names": []}, "number of channels"),
        ({"sfreq": 0}, "sfreq must be a positive number"),
        ({"fast": "no"}, "model.fast must be true or false"),
    ],
    ids=str,
)
def test_bad_specs_name_the_cause(changes, message):
    with pytest.raises(EegtlError, match=message):
        make(**changes)


def test_trials_of_another_shape_are_refused():
    with pytest.raises(EegtlError, match=r"\(n_trials, 3, 448\), not \(2, 3, 449\)"):
        make().infer(torch.zeros(2, 3, 449))


def test_a_spec_needs_no_torch():
    code = "import sys, eegtl.networks.spec; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
