"""The foundation models' presets, at one layer and on weights that are saved here."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import eegtl
from eegtl.alignment.signal import align
from eegtl.alignment.spd import covariances
from eegtl.api.build import build_pipelines, complete
from eegtl.api.compose import configuration
from eegtl.api.pretrained import adopt_band
from eegtl.networks.build import network_class
from eegtl.networks.network import Network
from eegtl.training.settings import Recipe
from eegtl.training.start import recolour, starting_network
from tests.support import make_pipeline, noise_trials

SHALLOW = {
    "cbramod": {"n_layer": 1},
    "labram": {"num_layers": 1},
    "biot": {"num_layers": 1},
    "eegpt": {"depth": 1, "embed_dim": 64},
}
CHANNELS = "Fp1 Fp2 F7 F3 F4 F8 T7 C3 C4 T8 P7 P3 P4 P8 O1 O2 FFC1h".split()  # noqa: SIM905


def words(preset):
    return [f"model={preset}", *(f"model.options.{k}={v}" for k, v in SHALLOW[preset].items())]


def recipe_of(preset, *more):
    return make_pipeline("none", "mi", *words(preset), *more).method.recipe


def tones(rate, hum=0):
    """Two seconds in microvolts, with another tone in each channel."""
    seconds = np.arange(2 * rate) / rate
    X = 20 * np.sin(2 * np.pi * np.arange(4, 4 + len(CHANNELS))[:, None] * seconds)
    return (X + hum * np.sin(2 * np.pi * 50.02 * seconds + 1)).astype(np.float32)[None]


def recording(X, rate, names=CHANNELS):
    info = replace(noise_trials().info, ch_names=tuple(names), sfreq=rate)
    return eegtl.Trials(X=X, y=np.zeros(len(X), int), info=info, subject="1")


def given_to_the_model(preset, X):
    """Return the network, and what braindecode's own `forward` gets of trials at 250 Hz."""
    network, calls = Network(recipe_of(preset).spec(recording(X, 250))).eval(), []
    network.module.register_forward_pre_hook(lambda _, *call: calls.append(call), with_kwargs=True)
    network.infer(torch.tensor(X))
    (((given,), keywords),) = calls
    return network, given.numpy(), keywords


def assert_close(given, expected):
    assert given.shape == expected.shape
    inside = slice(10, -10)  # resampling cannot know what lies beyond a trial's ends
    assert np.abs(given - expected)[..., inside].max() < 0.06 * np.abs(expected).max()


def test_cbramod_gets_200_hz_in_units_of_100_microvolts_without_mains():
    _, given, _ = given_to_the_model("cbramod", tones(250, hum=50))
    assert_close(given, tones(200) / 100)


def test_labram_gets_the_same_and_the_names_of_the_channels_that_it_knows():
    from braindecode.models.labram import LABRAM_CHANNEL_ORDER

    network, given, keywords = given_to_the_model("labram", tones(250, hum=50))
    assert_close(given, tones(200)[:, :-1] / 100)
    assert keywords == {"ch_names": [name.upper() for name in CHANNELS[:-1]]}
    assert network.spec.form.known_channels == LABRAM_CHANNEL_ORDER


def test_biot_gets_its_bipolar_montage_scaled_by_the_95th_percentile():
    from braindecode.models.biot import BIOT_CHANNEL_ORDER

    potentials = dict(zip(map(str.upper, CHANNELS), tones(200)[0], strict=True))
    pairs = [name.split("-") for name in BIOT_CHANNEL_ORDER[:16]]
    bipolar = np.array([[potentials[first] - potentials[second] for first, second in pairs]])
    _, given, _ = given_to_the_model("biot", tones(250))
    assert_close(given, bipolar / np.quantile(np.abs(bipolar), 0.95, axis=2, keepdims=True))


def test_eegpt_gets_256_hz_in_millivolts_against_the_average():
    from braindecode.models.eegpt import CHANNEL_DICT

    network, given, _ = given_to_the_model("eegpt", tones(250))
    known = tones(256)[:, :-1]
    assert_close(given, (known - known.mean(axis=1)) / 1000)
    assert network.module.chans_id.tolist() == [[CHANNEL_DICT[n.upper()] for n in CHANNELS[:-1]]]
    assert set(network.spec.form.known_channels) == set(CHANNEL_DICT)


@pytest.mark.parametrize(("n_times", "expected"), [(200, 200), (500, 400), (560, 400), (740, 600)])
def test_a_trial_becomes_the_nearest_whole_number_of_patches(n_times, expected):
    _, given, _ = given_to_the_model("cbramod", np.tile(tones(250), 2)[..., :n_times])
    assert given.shape[2] == expected


def test_eegpt_keeps_the_datas_channels_and_not_the_weights(tmp_path):
    left, right = (
        recording(tones(250)[:, :2], 250, names) for names in (["C3", "P3"], ["C4", "P4"])
    )
    torch.save(Network(recipe_of("eegpt").spec(left)).module.state_dict(), tmp_path / "w.pt")
    network, _ = starting_network(recipe_of("eegpt", f"model.weights={tmp_path}/w.pt"), right, 0)
    expected = Network(recipe_of("eegpt").spec(right)).module.chans_id
    assert torch.equal(network.module.chans_id, expected)


def test_aligned_trials_get_the_sources_covariance_back():
    source = noise_trials()
    mixing = np.array([[9, 3, 0], [3, 5, 2], [0, 2, 20]], np.float32)
    source = replace(source, X=mixing @ source.X)
    network = Network(recipe_of("cbramod").spec(source))
    recolour(network, [source], None)
    new = network.module.input_mixing.numpy() @ align(noise_trials("new").X, "ea", None)
    np.testing.assert_allclose(covariances(new).mean(0), covariances(source.X).mean(0), atol=0.01)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [([], [0.3, 75]), (["data.resample=100"], [0.3, 47]), (["data.band=[8,30]"], [8, 30])],
)
def test_the_data_gets_the_presets_band_unless_the_user_sets_one(settings, expected, real_data):
    cfg = configuration(["model=cbramod", f"data.path={real_data / 'physionet_mi'}", *settings])
    adopt_band(cfg)
    assert cfg.data.band == expected


def test_the_experiment_keeps_eegnet_for_its_baselines():
    cfg = configuration(["experiment=foundation", "model=eegpt"])
    complete(cfg, paradigm="mi", simulated=False)
    none, aligned, small, recommended = (each.method for each in build_pipelines(cfg))
    assert (none.alignment, aligned.alignment, small.alignment) == ("none", "ea", "ea")
    assert (aligned.recipe.name, aligned.recipe.train) == ("EEGPT", "head")
    assert small.recipe == Recipe(options={"drop_prob": 0.25}, training=small.recipe.training)
    assert recommended.model_name != "EEGPT"


# The shapes with which the published weights were saved differ from any data's.
SAVED = {
    "cbramod": {"return_encoder_output": True},
    "labram": {"n_chans": 128, "n_times": 3000, "n_outputs": 0},
    "biot": {"n_chans": 18, "n_times": 2000, "n_outputs": 6},
    "eegpt": {"n_chans": 62, "n_times": 1000, "n_outputs": 1, "chan_proj_type": "none"},
}


@pytest.mark.parametrize("preset", SHALLOW)
def test_a_preset_trains_its_head_and_its_decoder_needs_no_file(preset, real_data, tmp_path):
    published = network_class(recipe_of(preset).name)(**SAVED[preset], **SHALLOW[preset])
    file = tmp_path / "weights.pt"
    torch.save(published.state_dict(), file)
    settings = [*words(preset), f"model.weights={file}", "model.train=head", "experiment=fit"]
    settings += [
        f"data.path={real_data / 'physionet_mi'}",
        "data.subjects=[1]",
        "data.window=[0,1]",
    ]
    settings += ["data.channels=[FC3,C3,Cz,C4,CP4]", "trainer.max_epochs=2"]
    eegtl.run(pipelines=["ea_online"], out=tmp_path / "fit", overrides=settings)
    file.unlink()

    decoder = eegtl.load(tmp_path / "fit" / "decoder")
    assert decoder.info.band[0] < 1
    (trials,) = eegtl.read_dataset(real_data / "physionet_mi", subjects=[2], window=[0, 1])
    answers = decoder.calibrate(trials[:8]).predict_proba(trials[8:12])
    np.testing.assert_allclose(answers.sum(axis=1), 1)
    assert len(np.unique(answers[:, 0])) == 4
    trained = dict(decoder.method.networks_[0].module.named_parameters())
    for name, start in published.named_parameters():
        if not name.startswith("final_layer"):
            rows = tuple(map(slice, trained[name].shape))
            assert torch.equal(trained[name], start[rows]), name
    warnings = (tmp_path / "fit" / "run.json").read_text()
    assert "is unknown" in warnings
    assert ("were trained on physionet_mi" in warnings) == (preset in ("labram", "eegpt"))
