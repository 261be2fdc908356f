"""The usual mistakes in a user's network are named before it trains."""

import pytest
import torch
from torch import nn
from torch.nn.functional import dropout

import eegtl
from eegtl import EegtlError, registry
from eegtl.networks.mistakes import check_own_network
from eegtl.training.settings import Recipe
from tests.support import noise_trials

TRIALS = [noise_trials(subject) for subject in "12"]


@pytest.fixture(autouse=True)
def forget_networks(monkeypatch):
    monkeypatch.setattr(registry, "added", {})


def network(forward):
    class Mine(nn.Module):
        def __init__(self, n_chans, n_outputs, n_times):
            super().__init__()
            self.out, self.image = nn.Linear(n_chans, n_outputs), nn.Conv2d(1, n_chans, 1)
            self.along_trials = nn.LSTM(n_chans, n_chans)
            self.along_time = nn.LSTM(n_chans, n_chans, batch_first=True)
            self.norm = nn.BatchNorm1d(n_chans)
            self.zero = nn.Parameter(torch.zeros(()))
            self.listed = [nn.Linear(1, 1)]

    Mine.forward = forward
    return eegtl.register("mine")(Mine)


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda m, x: m.out(x.var(2, keepdim=True).squeeze()), r"squeeze\(\) drops the axis"),
        (lambda m, x: (m.out(x.var(2)), x), "logits alone.*returns a tuple"),
        (lambda m, x: {"logits": m.out(x.var(2))}, "logits alone.*returns a dict"),
        (lambda m, x: m.out(x.var(2))[:, :1], "Each class has its own logit"),
        (lambda m, x: m.out(m.image(x).mean((2, 3))), r"channels, times\).*x.unsqueeze\(1\)"),
        (lambda m, x: m.out(m.along_time(x)[0][:, -1]), r"x.transpose\(1, 2\)"),
        (lambda m, x: m.out(dropout(x.var(2))), "random in eval mode"),
        (lambda m, x: nn.Linear(3, 2)(x.var(2)), "random in eval mode"),
        (lambda m, x: m.out(m.along_trials(x.mT)[0].mean(1)), "'along_trials'.*batch_first"),
        (lambda m, x: m.out((x / x.std()).var(2)), "mixes the trials"),
        (lambda m, x: m.out(x.var(2) + m.zero * x.var(2).mean(0)), "mixes the trials"),
        (lambda m, x: m.out(x.var(2) + torch.arange(len(x))[:, None]), "mixes the trials"),
    ],
)
def test_a_mistake_is_named(forward, message):
    network(forward)
    with pytest.raises(EegtlError, match=message):
        check_own_network(Recipe(name="mine").spec(TRIALS[0]))


def test_a_sound_network_passes_and_only_its_plain_list_is_pointed_out(caplog):
    network(lambda m, x: m.out(dropout(m.along_time(m.norm(x).mT)[0].mean(1), 0.5, m.training)))
    check_own_network(Recipe(name="mine").spec(TRIALS[0]))
    assert "plain list 'listed'" in caplog.text


def test_a_run_refuses_before_it_writes_anything(tmp_path):
    mixing = network(lambda m, x: m.out(m.along_trials(x.mT)[0].mean(1)))
    for model, message in ((mixing, "batch_first"), (mixing(3, 2, 64), "instance.*Pass the class")):
        with pytest.raises(EegtlError, match=message):
            eegtl.run(TRIALS, model=model, pipelines=["ea_online"], out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
