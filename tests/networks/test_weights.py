"""Reading trained weights, and giving them to a network."""

import json
import os
import pickle
import sys
from dataclasses import replace

import huggingface_hub
import lightning
import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import eegtl
from eegtl import EegtlError
from eegtl.networks import hub
from eegtl.networks.network import Network
from eegtl.networks.tensors import seeded
from eegtl.networks.weights import find_weights
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.start import starting_network
from tests.support import noise_trials

TRIALS = noise_trials()
X = torch.tensor(TRIALS.X[:4])


def donor(trials=TRIALS, **recipe):
    return seeded(lambda: Network(Recipe(**recipe).spec(trials)), 5).eval()


def started(source, trials=TRIALS, **recipe):
    network, loaded = starting_network(Recipe(weights=source, **recipe), trials, seed=0)
    return network.eval(), loaded


def saved(path, content):
    torch.save(content, path)
    return path


def as_checkpoint(module, folder):
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", **options)
    trainer.strategy.connect(eegtl.NetworkModule(module))
    trainer.save_checkpoint(folder / "last.ckpt")
    return folder / "last.ckpt"


def as_safetensors(module, folder):
    save_file({k: v.contiguous() for k, v in module.state_dict().items()}, folder / "any_name")
    return folder / "any_name"


def as_pretrained(module, folder):
    module.save_pretrained(folder / "pretrained")
    return folder / "pretrained"


def as_state_dict(module, folder):
    return saved(folder / "weights.pt", module.state_dict())


def as_wrapped(module, folder):
    wrapped = {f"module.net.{name}": each for name, each in module.state_dict().items()}
    return saved(folder / "wrapped.pth", {"epoch": 3, "model": wrapped})


@pytest.mark.parametrize(
    "save", [as_state_dict, as_safetensors, as_checkpoint, as_pretrained, as_wrapped]
)
def test_each_format_gives_the_same_network(save, tmp_path):
    original = donor()
    network, loaded = started(save(original.module, tmp_path), train="none")
    torch.testing.assert_close(network.infer(X), original.module(X))
    assert loaded.loaded == list(original.module.state_dict())
    assert loaded.new_head + loaded.missing + loaded.unused == []


def test_a_pretrained_folder_brings_its_options_rate_and_channels(tmp_path):
    from braindecode.models import EEGNet

    channels = [{"ch_name": name, "loc": np.zeros(12)} for name in ("C4", "C3")]
    shape = {"chs_info": channels, "n_outputs": 2, "n_times": 128, "sfreq": 128}
    original = EEGNet(**shape, F1=4, pool1_kernel_size=2, activation=torch.nn.ELU).eval()
    network, _ = started(as_pretrained(original, tmp_path), train="none")

    def tones(rate):
        seconds = torch.arange(rate) / rate
        return torch.sin(2 * np.pi * torch.tensor([[[5.0], [7.0], [9.0]]]) * seconds)

    expected = original(tones(128)[:, [2, 0]])
    torch.testing.assert_close(network.module(tones(64)), expected, atol=2e-3, rtol=0)
    assert network.fallback_reason is None
    for n_trials in (1, 9):  # each has a fast path of its own
        many = tones(64).repeat(n_trials, 1, 1)
        torch.testing.assert_close(network.infer(many), network.module(many))
        torch.testing.assert_close(network(*network.prepare(many)), network.module(many))


def test_the_head_is_replaced_where_the_classes_differ(tmp_path):
    original = donor(noise_trials(n_classes=4))
    file = as_state_dict(original.module, tmp_path)
    network, loaded = started(file)
    torch.testing.assert_close(network.features(X), original.features(X))
    assert loaded.new_head == [f"final_layer.conv_classifier.{end}" for end in ("weight", "bias")]
    assert "the head is new: final_layer" in str(loaded)
    with pytest.raises(EegtlError, match="would leave random"):
        started(file, train="none")


def test_what_does_not_fit_is_named(tmp_path):
    two = replace(TRIALS, info=replace(TRIALS.info, ch_names=("C3", "C4")))
    state = donor(two).module.state_dict() | {"decoder.weight": torch.zeros(3)}
    _, loaded = started(saved(tmp_path / "w.pt", state))
    assert loaded.missing == ["conv_spatial.parametrizations.weight.original"]
    assert loaded.unused == ["decoder.weight"]


def one_line(source, match, **recipe):
    with pytest.raises(EegtlError, match=match) as raised:
        started(source, **recipe)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize("save", [as_state_dict, as_safetensors])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(save, share, tmp_path):
    file = save(donor().module, tmp_path)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    one_line(file, "is cut short")


def test_other_unusable_weights_are_refused(tmp_path):
    one_line(as_state_dict(donor(name="ShallowFBCSPNet").module, tmp_path), "fits only 0 of")
    one_line(as_state_dict(donor(options={"F1": 4}).module, tmp_path), "fits only 0 of")
    state = donor().module.state_dict()
    state["conv_temporal.weight"][0] = torch.nan
    one_line(saved(tmp_path / "nan.pt", state), "NaN or infinite values, in conv_temporal.weight")
    one_line(saved(tmp_path / "list.pt", [1, 2]), "holds no state dict")
    one_line(tmp_path / "absent.pt", "does not exist")
    one_line(tmp_path, "holds no weights.safetensors")
    one_line(3, "must be a path")


@pytest.mark.parametrize(
    "dump", [torch.save, lambda what, to: to.write_bytes(pickle.dumps(what, 2))]
)
def test_a_pickle_with_code_is_not_run(dump, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    dump({"state_dict": MakesAFolder()}, tmp_path / "weights.pt")
    one_line(tmp_path / "weights.pt", r"would run code \(\w+\.mkdir\)")
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def mock_hub(monkeypatch, tmp_path):
    """Give it the function that stands in for the hub."""
    monkeypatch.chdir(tmp_path)
    hub.downloaded.cache_clear()
    yield lambda download: monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    hub.downloaded.cache_clear()


def test_a_hub_name_is_downloaded_once(mock_hub, tmp_path):
    original, asked = donor(), []
    folder = as_pretrained(original.module, tmp_path)
    mock_hub(lambda name, revision, allow_patterns: asked.append((name, revision)) or folder)
    network, _ = started("lab/eegnet@v2", train="none")
    torch.testing.assert_close(network.infer(X), original.module(X))
    assert asked == [("lab/eegnet", "v2")]


def test_a_hub_that_fails_gives_one_line(mock_hub, monkeypatch, tmp_path):
    def unreachable(*args, **kwargs):
        raise ConnectionError("Connection refused.\nMany more lines.")

    mock_hub(unreachable)
    one_line("lab/eegnet", "hub did not give it.*Connection refused")
    (tmp_path / "runs").mkdir()
    one_line("runs/mistyped", "does not exist")
    mock_hub(lambda *args, **kwargs: tmp_path)
    one_line("lab/eegnet", "has no model.safetensors")
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    one_line("lab/eegnet", r"eegtl\[hub\]")


def test_the_digest_follows_the_content_and_not_the_name(tmp_path):
    file = as_pretrained(donor().module, tmp_path)
    before = find_weights(str(file)).digest
    moved = file.rename(tmp_path / "moved")
    assert find_weights(str(moved)).digest == before
    config = json.loads((moved / "config.json").read_text())
    (moved / "config.json").write_text(json.dumps(config | {"pool_mode": "max"}))
    assert find_weights(str(moved)).digest != before


@pytest.mark.parametrize("fast", [True, False])
def test_a_named_head_gives_atcnet_features(fast):
    trials = replace(TRIALS, X=np.tile(TRIALS.X, 10))
    network = donor(trials, name="ATCNet", head="final_layer", fast=fast)
    X = torch.tensor(trials.X[:3])
    torch.testing.assert_close(network.head(network.features(X)), network.module(X))
    assert list(network.head.parameters()) == list(network.module.final_layer.parameters())


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"head": "final_layr"}, "Did you mean 'final_layer'"),
        ({"head": "conv_spatial"}, "does not give the logits"),
        ({"train": "body"}, "Unknown value of model.train"),
        ({"train": "none"}, "Set model.weights"),
        ({"train": "head", "training": TrainingSettings(augmentations=[{}])}, "augmentations"),
        ({"input": {"sfreg": 200}}, "Did you mean 'sfreq'"),
        ({"input": {"scale": "z"}}, "model.input.scale"),
        ({"input": {"channels": "C3"}}, "list of channel names"),
        ({"input": {"channels": ["left"]}}, "cannot give EEGNet its channels"),
        ({"input": {"known_channels": ["O1"]}}, "knows none of the channels"),
    ],
)
def test_bad_settings_are_refused(recipe, message):
    with pytest.raises(EegtlError, match=message):
        donor(**recipe)
