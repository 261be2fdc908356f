import json
from dataclasses import dataclass

import mne
import numpy as np
import pytest
import torch
from scipy.signal import resample

import eegtl
from eegtl import Decoder, EegtlError
from eegtl.decoding.folder import read_folder, write_folder
from eegtl.training.workspace import Workspace
from tests.support import N_CALIBRATION, PIPELINES, make_pipeline, simulated, suited

TARGET = simulated()[-1]
X = np.array(TARGET.X)
# These learn from calibration trials, but can do without.
START_FROM_SOURCES = {
    "none_finetune_all",
    *("group_prior", "recommended_p300", "recommended_ssvep", "flicker_filters"),
    *("recommended_calibrated", "recommended_calibrated_mi"),
}


def fit(name, models=None):
    method = make_pipeline(name).method
    return Decoder.fit(name, method, simulated()[:-1], workspace=Workspace(models))


@pytest.fixture
def saved(tmp_path):
    fit("ea_tangent").save(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", PIPELINES)
def test_every_pipeline_saves_and_reloads_at_every_stage(name, tmp_path, models):
    pipeline, paradigm = suited(name)
    *sources, target = simulated(paradigm)
    n = N_CALIBRATION[paradigm]
    original = Decoder.fit(name, pipeline.method, sources, workspace=Workspace(models))
    if name in ("ea_coral_offline", "ea_dann_offline", "ea_mmd_offline"):
        with pytest.raises(eegtl.EegtlError, match="objective that reads the target"):
            original.save(tmp_path)
        return

    def reloaded(decoder):
        decoder.save(tmp_path)
        return eegtl.load(tmp_path)

    copy = reloaded(reloaded(original).calibrate(target[:n]))
    original.calibrate(sources[0][:n]).predict(sources[0][n : n + 2])
    original.calibrate(target[:n])
    for trials in (target[n : n + 4], target[n + 4 : n + 10]):
        expected = original.predict_proba(trials)
        np.testing.assert_allclose(copy.predict_proba(trials), expected, atol=1e-5)
        copy = reloaded(copy)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".safetensors"]


@pytest.mark.parametrize("name", PIPELINES)
def test_a_decoder_demands_calibration_just_where_its_method_rests_on_it(name, models):
    pipeline, paradigm = suited(name)
    *sources, target = simulated(paradigm)
    decoder = Decoder.fit(name, pipeline.method, sources, workspace=Workspace(models))
    access = decoder.target_access
    if (access.labelled or access == "calibration_unlabelled") and name not in START_FROM_SOURCES:
        with pytest.raises(EegtlError, match=f"{name} must be calibrated first"):
            decoder.predict_proba(target[:4])
        assert not decoder.calibrated
    else:
        probabilities = decoder.predict_proba(target[:4])
        np.testing.assert_allclose(probabilities.sum(axis=1), np.ones(4), atol=1e-5)
        assert len(np.unique(probabilities, axis=0)) == 4


def test_epochs_in_another_order_rate_and_spelling_decode_alike():
    decoder = fit("ea_tangent").calibrate(X[:24])
    names = [f"EEG {name.lower()}-REF" for name in TARGET.info.ch_names[::-1]] + ["EOG"]
    faster = resample(X[24:, [*range(7, -1, -1), 0]], 2 * X.shape[2], axis=2)
    info = mne.create_info(names, 2 * TARGET.info.sfreq, "eeg")
    epochs = mne.EpochsArray(faster * 1e-6, info, tmin=0.5, verbose="error")
    np.testing.assert_allclose(
        decoder.predict_proba(epochs), decoder.predict_proba(X[24:]), atol=0.03
    )
    with pytest.raises(EegtlError, match=r"needs 0\.5 to 2\.5 s"):
        decoder.predict(epochs.copy().shift_time(0, relative=False))


def test_labels_are_names_or_indices(models):
    decoder, names = fit("ea_finetune", models), np.array(TARGET.info.classes)[TARGET.y]
    by_name = decoder.calibrate(X[:24], names[:24]).predict_proba(X[24:])
    np.testing.assert_array_equal(
        decoder.calibrate(X[:24], TARGET.y[:24]).predict_proba(X[24:]), by_name
    )
    for labels, message in [
        (None, "needs the labels"),
        (["left_hnd"] * 24, "Did you mean 'left_hand'"),
        (names[:5], "5 labels for 24 trials"),
    ]:
        with pytest.raises(EegtlError, match=message):
            decoder.calibrate(X[:24], labels)
    np.testing.assert_array_equal(decoder.predict_proba(X[24:]), by_name)


@pytest.mark.parametrize(
    ("trials", "message"),
    [(X[:, :5], "have 5 channels"), (X[..., :99], "99 samples"), ("x", "Epochs")],
)
def test_trials_of_the_wrong_shape_are_refused(trials, message):
    with pytest.raises(EegtlError, match=message):
        fit("tangent").predict(trials)


def test_volts_and_unfiltered_trials_are_noticed():
    with pytest.warns(UserWarning, match="microvolts"):
        fit("ea_tangent").calibrate(X).predict(X * 1e-6)
    with pytest.warns(UserWarning, match="do not look filtered"):
        fit("tangent").predict(X + 200)


@pytest.mark.parametrize("name", ["ea_running", "t_time", "recommended"])
def test_a_trial_with_nan_is_flagged_and_poisons_nothing(name, models):
    decoder = fit(name, models)
    expected = decoder.calibrate(X[:24]).predict_proba(X[24:30])
    spoilt = np.insert(X[24:30], 2, X[0], axis=0)
    spoilt[2, 3, 4] = np.nan
    with pytest.warns(UserWarning, match=r"positions 2\)"):
        probabilities = decoder.calibrate(X[:24]).predict_proba(spoilt)
    assert decoder.decisions(probabilities)[2] == ""
    np.testing.assert_array_equal(np.delete(probabilities, 2, axis=0), expected)


def test_the_plain_braindecode_module_comes_out(models):
    decoder = fit("none", models)
    (module,) = decoder.braindecode_modules()
    assert type(module).__module__.startswith("braindecode")
    stock = module(torch.from_numpy(X)).softmax(1).detach()
    np.testing.assert_allclose(stock, decoder.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("*.json", lambda data: data[:-20], "truncated"),
        ("*.json", lambda data: data.replace(b"left_hand", b"feet"), "altered"),
        ("*.json", lambda data: data.replace(b'version": 2', b'version": 3'), "format version 3"),
        ("*.safetensors", lambda data: data[:-20], "truncated or altered"),
        ("*.safetensors", lambda data: data[:-1] + bytes([data[-1] ^ 1]), "truncated or altered"),
    ],
)
def test_a_damaged_decoder_is_refused_with_the_cause(saved, pattern, damage, message):
    (path,) = saved.glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(EegtlError, match=message):
        eegtl.load(saved)


def test_loading_imports_nothing_that_the_file_names(saved, monkeypatch):
    (saved / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(saved)
    document, arrays = read_folder(saved)
    document = json.loads(json.dumps(document).replace("TangentClassifier", "planted.Thing"))
    write_folder(saved, document, arrays)
    with pytest.raises(EegtlError, match=r"planted\.Thing, which this eegtl does not know"):
        eegtl.load(saved)


def test_a_users_method_is_stored_once_it_is_marked(tmp_path):
    @dataclass(kw_only=True)
    class Prior(eegtl.Method):
        target_access = eegtl.Access.NONE

        def fit(self, sources, workspace):
            self.share_ = sources[0].class_counts() / len(sources[0])

        def predict_proba(self, trials):
            return np.tile(self.share_, (len(trials), 1))

    decoder = Decoder.fit("prior", Prior(), simulated())
    with pytest.raises(EegtlError, match="storable"):
        decoder.save(tmp_path)
    eegtl.storable(Prior)
    decoder.save(tmp_path)
    np.testing.assert_array_equal(eegtl.load(tmp_path).predict_proba(X), decoder.predict_proba(X))
