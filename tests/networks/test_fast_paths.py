"""The fast paths against braindecode's own forward pass."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from eegtl.networks import runner
from eegtl.networks.fast import fused, single
from eegtl.networks.fast.lanes import LANES
from eegtl.networks.network import Network, NetworkSpec

NAMES = ["EEGNet", "ShallowFBCSPNet", "Deep4Net"]
NARROW_DEEP = {"n_filters_2": 6, "n_filters_3": 7, "n_filters_4": 8}
# Networks of which the fast path computes the front end, with little behind it.
FRONT_ENDS = {
    "EEGTCNet": {"filter_1": 4, "depth": 1},
    "ATCNet": {"conv_block_n_filters": 3, "n_windows": 2, "tcn_depth": 1},
    "EEGConformer": {"n_filters_time": 6, "num_heads": 2, "num_layers": 1},
    "CTNet": {"embed_dim": 8, "num_layers": 1},
}
SMALL = {"Deep4Net": NARROW_DEEP, **FRONT_ENDS}
CASES = [
    *((name, *shape, {}) for name in NAMES for shape in [(10, 14), (3, 128), (5, 481), (2, 1000)]),
    ("EEGNet", 1, 40, {}),
    (
        "EEGNet",
        4,
        97,
        {"kernel_length": 33, "depthwise_kernel_length": 5, "F1": 3, "D": 3, "F2": 7},
    ),
    ("EEGNet", 4, 32, {"kernel_length": 125}),
    ("EEGNet", 4, 64, {"kernel_length": 1, "depthwise_kernel_length": 2}),
    ("EEGNet", 4, 100, {"pool1_kernel_size": 3, "pool2_kernel_size": 5}),
    ("EEGNet", 4, 100, {"batch_norm_eps": 0.1, "batch_norm_momentum": None}),
    ("EEGNet", 4, 100, {"final_layer_with_constraint": True, "conv_spatial_max_norm": 0.3}),
    ("EEGNet", 4, 200, {"final_conv_length": 2}),
    ("ShallowFBCSPNet", 4, 150, {"pool_time_length": 35, "pool_time_stride": 14}),
    ("ShallowFBCSPNet", 4, 150, {"pool_time_length": 8, "pool_time_stride": 11}),
    ("ShallowFBCSPNet", 4, 150, {"filter_time_length": 12, "n_filters_spat": 9}),
    ("ShallowFBCSPNet", 4, 150, {"activation_pool_nonlin": "Tanh", "batch_norm_alpha": None}),
    ("Deep4Net", 4, 300, {"pool_time_length": 2, "pool_time_stride": 2, **NARROW_DEEP}),
    ("Deep4Net", 4, 900, {"pool_time_length": 4, "pool_time_stride": 4, **NARROW_DEEP}),
    ("Deep4Net", 4, 500, {"filter_length_2": 1, "filter_length_3": 7, **NARROW_DEEP}),
    *(
        (name, 3, 600, {"num_layers": 1} if name in ("EEGConformer", "CTNet") else {})
        for name in FRONT_ENDS
    ),
    ("EEGTCNet", 1, 130, {"kern_length": 33, "filter_1": 3, "depth_multiplier": 3}),
    ("EEGTCNet", 4, 64, {"kern_length": 125, "depth_multiplier": 1}),
    ("ATCNet", 4, 90, {"concat": True, "conv_max_norm_const": 0.3}),  # braindecode shrinks it
    (
        "ATCNet",
        1,
        300,
        {**FRONT_ENDS["ATCNet"], "conv_block_kernel_length_1": 5, "conv_block_kernel_length_2": 3},
    ),
    (
        "EEGConformer",
        4,
        150,
        {**FRONT_ENDS["EEGConformer"], "pool_time_length": 8, "pool_time_stride": 11},
    ),
    (
        "CTNet",
        4,
        100,
        {**FRONT_ENDS["CTNet"], "kernel_size": 7, "depth_multiplier": 4, "pool_size_1": 3},
    ),
]


def make(name, n_chans, n_times, options=()):
    """A float64 network far from its initial state, with weights of both signs in its norms."""
    torch.manual_seed(0)
    spec = NetworkSpec(
        name=name,
        ch_names=[f"E{index}" for index in range(n_chans)],
        n_times=n_times,
        n_outputs=3,
        sfreq=128,
        options=dict(options) if name in FRONT_ENDS else {"drop_prob": 0.0, **dict(options)},
    )
    network = Network(spec).double()
    assert network.fallback_reason is None
    with torch.no_grad():
        for key, value in network.state_dict(keep_vars=True).items():
            if key.endswith("running_var"):
                value.uniform_(0.5, 2)
            elif value.ndim == 1:
                value.normal_()
    return network


def trials(network, n_trials=5):
    shape = (n_trials, network.spec.n_chans, network.spec.n_times)
    return 3 * torch.randn(shape, dtype=torch.float64) + torch.randn(n_trials, shape[1], 1)


def stock_logits(module, X):
    logits = module(X)
    return logits.mean(2) if logits.ndim == 3 else logits


def outcome(module, forward, X):
    """The logits, all gradients and all buffers after one pass."""
    X = X.clone().requires_grad_()
    module.zero_grad()
    logits = forward(X)
    nn.functional.cross_entropy(logits, torch.arange(len(X)) % 3).backward()
    gradients = {key: parameter.grad for key, parameter in module.named_parameters()}
    return {"logits": logits, "input": X.grad, **gradients, **dict(module.named_buffers())}


def assert_agree(network, X, forward=None):
    """A front end draws the stock model's dropout masks, so those networks keep their dropout."""
    stock = copy.deepcopy(network.module)
    with torch.random.fork_rng([]):
        expected = outcome(stock, lambda X: stock_logits(stock, X), X)
    actual = outcome(network.module, forward or (lambda X: network(*network.prepare(X))), X)
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-9)


def layers(network, kind):
    return [layer for layer in network.modules() if isinstance(layer, kind)]


@pytest.mark.parametrize(("name", "n_chans", "n_times", "options"), CASES, ids=str)
def test_outputs_gradients_and_statistics_equal_stock(name, n_chans, n_times, options):
    network = make(name, n_chans, n_times, options)
    for training in (True, False):
        network.train(training)
        assert_agree(network, trials(network))
        assert_agree(network, trials(network, 6), network.infer)


@pytest.mark.parametrize("case", [case for case in CASES if case[0] == "EEGNet"], ids=str)
def test_the_one_trial_of_a_live_decision_equals_stock(case):
    network = make(*case).float().eval()
    X = trials(network, 1).float()
    with torch.no_grad():
        assert single.features(network.module, X) is not None
        expected = stock_logits(network.module, X)
        torch.testing.assert_close(network.infer(X), expected, rtol=1e-4, atol=1e-4)


@pytest.fixture(params=[*NAMES, *FRONT_ENDS])
def network(request):
    return make(request.param, 3, 470, SMALL.get(request.param, {}))


def without_dropout(network):
    for layer in layers(network, nn.Dropout | nn.Dropout2d):
        layer.p = 0.0
    for layer in network.modules():
        if hasattr(layer, "att_drop"):
            layer.att_drop = 0.0
    return network


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", NAMES)
def test_any_shape_and_any_mix_of_modes(name, seed):
    rng = np.random.default_rng(seed)
    options = NARROW_DEEP if name == "Deep4Net" else {}
    network = make(name, int(rng.integers(2, 9)), int(rng.integers(8, 700)), options)
    for norm in layers(network, nn.BatchNorm2d):
        norm.train(bool(rng.integers(2)))
        norm.momentum = [None, 0.0, 0.3][rng.integers(3)]
    for _ in range(2):
        assert_agree(network, trials(network, int(rng.integers(2, 8))))


def assert_kernels_agree(network, X):
    """Float32 takes the kernels, and float64 the torch path; a seed gives both the same dropout."""
    results = []
    for each, inputs in ((copy.deepcopy(network).float(), X.float()), (network, X)):
        torch.manual_seed(0)
        results.append(outcome(each.module, lambda X, each=each: each(*each.prepare(X)), inputs))
    actual, expected = results
    assert actual.keys() == expected.keys()
    # Gradients that a norm cancels are rounding errors of the others.
    floor = max(p.grad.abs().max() for p in network.parameters() if p.requires_grad)
    for key, value in expected.items():
        if value is None:
            assert actual[key] is None, key
        else:
            error = (actual[key] - value).abs().max()
            assert error <= 1e-4 * value.abs().max() + 1e-6 * floor, key


@pytest.mark.parametrize(("name", "n_chans", "n_times", "options"), CASES, ids=str)
def test_the_kernels_equal_the_torch_path(name, n_chans, n_times, options):
    network = make(name, n_chans, n_times, options)
    for training in (True, False):
        assert_kernels_agree(network.train(training), trials(network))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", NAMES)
def test_the_kernels_on_any_shape_with_any_modes_and_frozen_layers(name, seed, monkeypatch):
    # Whatever a kernel fails to fill shows as NaN.
    monkeypatch.setattr(fused, "_new", lambda *shape: torch.full((*shape, LANES), torch.nan))
    monkeypatch.setattr(fused, "_CACHED_VALUES", 2 ** (14 if seed % 2 else 21))
    rng = np.random.default_rng(seed)
    options = {"drop_prob": rng.choice([0, 0.25, 0.35])} | (NARROW_DEEP if "Deep" in name else {})
    network = make(name, int(rng.integers(2, 9)), int(rng.integers(8, 700)), options)
    for layer in layers(network, nn.BatchNorm2d | nn.Dropout):
        layer.train(rng.random() < 0.7)
    for parameter in list(network.parameters())[:-1]:
        parameter.requires_grad_(rng.random() < 0.7)
    assert_kernels_agree(network, trials(network, int(rng.choice([3, 15, 16, 17, 32, 37]))))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FRONT_ENDS)
def test_front_ends_on_any_shape_with_any_modes_and_frozen_layers(name, seed, monkeypatch):
    monkeypatch.setattr(fused, "_new", lambda *shape: torch.full((*shape, LANES), torch.nan))
    rng = np.random.default_rng(seed)
    network = make(name, int(rng.integers(1, 6)), int(rng.integers(130, 500)), SMALL[name])
    for layer in layers(network, nn.BatchNorm2d | nn.Dropout | nn.Dropout2d):
        layer.train(rng.random() < 0.7)
    for parameter in list(network.parameters())[:-1]:
        parameter.requires_grad_(rng.random() < 0.7)
    X = trials(network, int(rng.choice([3, 16, 17])))
    assert_kernels_agree(network, X)
    assert_agree(network, X)


def test_eegtcnet_trains_on_one_trial_with_its_running_statistics_as_stock_does():
    network = make("EEGTCNet", 3, 200)
    assert_agree(network, trials(network, 1))


@pytest.mark.parametrize("n_threads", [2, 5])
def test_the_number_of_threads_changes_no_bit_of_a_kernels_results(network, n_threads, monkeypatch):
    X, results = trials(network, 37).float(), []
    monkeypatch.setattr(fused, "_CACHED_VALUES", 2**19)
    for count in (1, n_threads):
        monkeypatch.setattr(fused, "threads_for", lambda _, count=count: count)
        each = copy.deepcopy(network).float()
        torch.manual_seed(0)
        # Once with the input's gradient, which some kernels compute apart, and once without.
        results.append(outcome(each.module, each.infer, X))
        each.infer(X).square().sum().backward()
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_batch_statistics_without_tracking(network):
    for norm in layers(network, nn.BatchNorm2d):
        norm.track_running_stats = False
    assert_agree(network, trials(network))
    for norm in layers(network.eval(), nn.BatchNorm2d):
        norm.running_mean = norm.running_var = None
    assert_agree(network, trials(network), network.infer)


@pytest.mark.parametrize("training", [True, False])
def test_chunks_change_nothing(network, training, monkeypatch):
    monkeypatch.setattr(runner, "_VALUES_AT_ONCE", 1)
    network.train(training)
    assert_agree(network, trials(network, 18))
    assert_agree(network, trials(network, 18), network.infer)


def test_a_batch_is_rows_of_the_prepared_trials(network):
    X, rows = trials(without_dropout(network), 7), torch.tensor([6, 0, 3, 3])
    logits = network(*(part[rows] for part in network.prepare(X)))
    torch.testing.assert_close(logits, network.module(X[rows]), rtol=1e-9, atol=1e-9)
    assert all(len(part) == 0 for part in network.prepare(X[:0]))


def test_preparing_again_follows_an_augmentation_made_in_place(network):
    X = trials(without_dropout(network))
    before = network(*network.prepare(X))
    X.copy_(torch.randn(3, 3, dtype=X.dtype) @ X.roll(17, 2))[..., 100:200] = 0
    after = network(*network.prepare(X))
    assert not torch.allclose(before, after)
    torch.testing.assert_close(after, network.module(X), rtol=1e-9, atol=1e-9)


def test_training_follows_the_same_course(network):
    X, y = trials(network), torch.arange(5) % 3
    stock, prepared = copy.deepcopy(network.module), network.prepare(X)
    for module, inputs in ((network, prepared), (stock, (X,))):
        torch.manual_seed(0)
        optimiser = torch.optim.SGD(module.parameters(), lr=0.01, momentum=0.9, weight_decay=0.1)
        for _ in range(4):
            optimiser.zero_grad()
            nn.functional.cross_entropy(module(*inputs), y).backward()
            optimiser.step()
    torch.testing.assert_close(
        network.module.state_dict(), stock.state_dict(), rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize("offset", [0, 100])
def test_float32_keeps_its_precision_on_a_rhythm_with_an_offset(network, offset, monkeypatch):
    rhythm = 20 * torch.sin(torch.arange(470) * 0.3 + 6 * torch.rand(8, 3, 1))
    X = trials(network, 8) + rhythm + 20 * offset * torch.randn(3, 1)
    exact = copy.deepcopy(without_dropout(network).module)
    expected = outcome(exact, exact, X)
    for no_kernels in (False, True):
        monkeypatch.setattr("numba.config.DISABLE_JIT", no_kernels)
        each = copy.deepcopy(network).float()
        actual = outcome(each.module, each.infer, X.float())
        for key in ("logits", *dict(exact.named_buffers())):
            torch.testing.assert_close(
                actual[key], expected[key], rtol=1e-3, atol=1e-3, check_dtype=False
            )


@pytest.mark.parametrize("training", [True, False])
def test_the_kernels_keep_a_nan_and_confine_it_to_its_trial(network, training):
    X = trials(network, 17).float()
    X[16, 1, 200] = torch.nan
    spoilt = network.float().train(training).infer(X).isnan().all(1)
    assert spoilt.tolist() == [training] * 16 + [True]


def test_dropout_acts_where_and_when_the_stock_layers_do(network, monkeypatch):
    # Random masks differ from stock's, so both get one that scales by a factor of the layer's own.
    monkeypatch.setattr("eegtl.networks.fast.layers.dropout_factors", lambda _, p, __: 1 / (1 - p))
    monkeypatch.setattr(nn.functional, "dropout", lambda x, p, on, _: x / (1 - p) if on else x)
    for index, drop in enumerate(layers(network.eval(), nn.Dropout)):
        drop.p = 0.2 * (index % 3 + 1)
    assert_agree(network, trials(network))
    for drop in layers(network, nn.Dropout):
        drop.train()
        assert_agree(network, trials(network))


def test_no_tensor_is_made_on_another_device(network):
    network.float().to("meta")
    for layer in layers(network, nn.Dropout):
        layer.p = 0.25
    X = torch.empty(6, 3, 470, device="meta")
    network(*network.prepare(X)).sum().backward()
    assert all(parameter.grad.is_meta for parameter in network.parameters())
    assert network.eval().infer(X).shape == (6, 3)


def test_autocast_stays_close_to_float32(network):
    X = trials(without_dropout(network), 8).float()
    expected = network.float().infer(X)
    with torch.autocast("cpu", torch.bfloat16):
        prepared = network.prepare(X)
        logits = network(*prepared)
    logits.float().sum().backward()
    assert {part.dtype for part in prepared} == {torch.float32}
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    assert (logits - expected).norm() < 0.05 * expected.norm()


@pytest.mark.parametrize("name", NAMES)
def test_training_can_follow_inference_mode(name):
    network = make(name, 2, 731, NARROW_DEEP if name == "Deep4Net" else {})
    for constant in (fused._roots, fused._tap_responses, fused._used_lanes):
        constant.cache_clear()
    X, early = trials(network, 9), copy.deepcopy(network).float().eval()
    with torch.inference_mode():
        early.infer(X.float())
    assert_kernels_agree(network.train(), X)
