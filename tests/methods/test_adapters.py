"""Adapters: ours in any combination, and an outsider's."""

import copy
import importlib
import itertools
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.special import softmax

import eegtl
from eegtl import Access, Adapter, Decoder, EegtlError, SharedNetwork
from eegtl.api.build import single_pipeline
from eegtl.evaluation.evaluate import Pipeline
from eegtl.networks.tensors import weights_of
from eegtl.training.settings import Recipe, TrainingSettings
from eegtl.training.workspace import Workspace
from tests.methods.test_leakage import assert_no_leak
from tests.support import make_pipeline, noise_trials

RECIPE = Recipe(training=TrainingSettings(max_epochs=2))
SOURCES, TARGET = [noise_trials("a"), noise_trials("b")], noise_trials("new")
REFERENCES = [
    ("none", "calibration"),
    ("ea", "running"),
    *itertools.product(("ea", "ra"), ("calibration", "offline")),
]


def calibrated(method, models):
    method.fit(SOURCES, Workspace(models))
    method.calibrate(method.target_access.visible(TARGET[:10]))
    return method


def answers(method, models):
    return calibrated(method, models).predict_proba(TARGET[10:].unlabelled())


def spy(access, seen, **settings):
    class Spy(Adapter):
        target_access = access
        window = 4
        source_trials = 5

        def fit(self, network, sources):
            seen["fit"] = list(sources)

        def calibrate(self, network, trials):
            seen["calibrate"] = trials

        def update(self, network, X):
            seen.setdefault("update", []).append(X.numpy())

    return SharedNetwork(recipe=RECIPE, adapter=Spy(), **settings)


@pytest.mark.parametrize(
    ("released", "adapter", "reference", "settings"),
    [
        ("AdaptiveBatchNorm", "AdaBNAdapter", "running", {"window": 16, "minimum": 12}),
        ("TTime", "TTimeAdapter", "running", {"window": 6, "learning_rate": 0.01, "momentum": 0.3}),
        ("LinearProbe", "ProbeAdapter", "calibration", {"source_trials": 12, "budget": 2}),
    ],
)
def test_an_adapter_answers_as_its_released_class(released, adapter, reference, settings, models):
    plain = {"recipe": RECIPE, "reference": reference, "n_seeds": 2}
    expected = answers(getattr(eegtl, released)(**plain, **settings), models)
    method = SharedNetwork(**plain, adapter=getattr(eegtl, adapter)(**settings))
    np.testing.assert_array_equal(answers(method, models), expected)
    assert np.abs(answers(SharedNetwork(**plain), models) - expected).max() > 1e-4


def test_adabn_answers_as_torch_does_with_the_windows_statistics(models):
    method = SharedNetwork(recipe=RECIPE, alignment="none", adapter=eegtl.AdaBNAdapter(window=12))
    last = answers(method, models)[-1]
    module = copy.deepcopy(method.networks_[0].module)
    for layer in module.modules():
        layer.training = isinstance(layer, torch.nn.BatchNorm2d)
    logits = module(torch.tensor(TARGET.X[-12:])).detach().numpy()
    np.testing.assert_allclose(last, softmax(logits[-1]), atol=1e-5)


@pytest.mark.parametrize("adapter", ["AdaBNAdapter", "TTimeAdapter", "ProbeAdapter"])
@pytest.mark.parametrize(("alignment", "reference"), REFERENCES)
def test_no_combination_leaks(adapter, alignment, reference, models):
    changes = {
        "alignment": alignment,
        "reference": reference,
        "adapter._target_": f"eegtl.{adapter}",
    }
    overrides = [f"pipeline.ea_online.{key}={value}" for key, value in changes.items()]
    assert_no_leak(make_pipeline("ea_online", "mi", *overrides), "mi", models)


@pytest.mark.parametrize(
    ("alignment", "reference", "needed", "expected"),
    [
        ("none", "calibration", "none", "none"),
        ("none", "offline", "stream_unlabelled", "stream_unlabelled"),
        ("ea", "calibration", "none", "calibration_unlabelled"),
        ("ea", "calibration", "all_unlabelled", "all_unlabelled"),
        ("ea", "running", "calibration_labelled", "stream_labelled"),
        ("ra", "offline", "stream_labelled", "all_labelled"),
    ],
)
def test_the_access_is_derived(alignment, reference, needed, expected):
    assert spy(needed, {}, alignment=alignment, reference=reference).target_access == expected


@pytest.mark.parametrize("access", list(Access))
def test_an_adapter_gets_only_what_it_declares_where_the_pipeline_may_see_more(access, models):
    seen = {}
    method = spy(access, seen, reference="offline")
    method.fit(SOURCES, Workspace(models))
    method.calibrate(TARGET[:10])
    method.predict_proba(TARGET[10:])
    assert len(seen["calibrate"]) == (0 if access == "none" else 10)
    assert (seen["calibrate"].y is not None) == access.labelled
    sizes = {"stream": [1, 2, 3] + [4] * 27, "all": [30]}.get(access.split("_")[0], [])
    assert [len(X) for X in seen.get("update", [])] == sizes


def test_an_adapter_gets_aligned_trials(models):
    seen = {}
    answers(spy(Access.STREAM_UNLABELLED, seen, reference="running", block=10), models)
    np.testing.assert_array_equal(seen["fit"][1].X, eegtl.align(SOURCES[1].X, block=10)[:5])
    np.testing.assert_allclose(seen["calibrate"].X, eegtl.align(TARGET.X[:10]), atol=1e-5)
    for n_seen in (7, 20):
        expected = eegtl.align(TARGET.X[:n_seen], block=None)[-4:]
        np.testing.assert_allclose(seen["update"][n_seen - 1], expected, atol=1e-5)

    seen.clear()
    answers(spy(Access.ALL_UNLABELLED, seen), models)
    expected = eegtl.Aligner().fit(TARGET.X[:10]).transform(TARGET.X)
    np.testing.assert_allclose(seen["update"][0], expected, atol=1e-6)


@dataclass
class Shaken(Adapter):
    """Adds noise to the weights at every step that it has, and leaves dropout on."""

    target_access: str = "stream_unlabelled"

    def update(self, network, X):
        network.train()
        for parameter in network.parameters():
            parameter.data += 0.01 * torch.randn_like(parameter)

    fit = calibrate = update


@pytest.mark.parametrize(
    "access", ["calibration_unlabelled", "stream_unlabelled", "all_unlabelled"]
)
def test_the_source_networks_stay_and_a_new_calibration_starts_afresh(access, models):
    method = SharedNetwork(recipe=RECIPE, adapter=Shaken(access))
    first = answers(method, models)
    plain = calibrated(SharedNetwork(recipe=RECIPE), models)
    np.testing.assert_equal(weights_of(method.networks_[0]), weights_of(plain.networks_[0]))
    method.calibrate(TARGET[:10].unlabelled())
    np.testing.assert_array_equal(method.predict_proba(TARGET[10:]), first)


def test_an_offline_call_leaves_no_trace_in_the_next(models):
    method = SharedNetwork(recipe=RECIPE, reference="running", adapter=Shaken("all_unlabelled"))
    first = answers(method, models)
    np.testing.assert_array_equal(method.predict_proba(TARGET[10:]), first)


@pytest.mark.parametrize("make", [Shaken, eegtl.TTimeAdapter, eegtl.ProbeAdapter])
def test_a_decoder_saved_in_mid_stream_goes_on_alike(make, models, tmp_path, monkeypatch):
    monkeypatch.setattr(eegtl.registry, "added", {})
    eegtl.register("shaken")(Shaken)
    method = SharedNetwork(recipe=RECIPE, alignment="ra", adapter=make())
    decoder = Decoder.fit("own", method, SOURCES, workspace=Workspace(models))
    decoder.calibrate(TARGET[:10]).predict_proba(TARGET[10:20])
    decoder.save(tmp_path / "decoder")
    reopened = eegtl.load(tmp_path / "decoder")
    np.testing.assert_allclose(
        reopened.predict_proba(TARGET[20:]), decoder.predict_proba(TARGET[20:]), atol=1e-6
    )


def test_an_outsiders_adapter_shares_the_training_in_a_run(tmp_path):
    class Contrary(Adapter):
        target_access = Access.NONE

        def logits(self, network, X):
            return -network.infer(X)

    pipelines = {
        "plain": SharedNetwork(recipe=RECIPE),
        "contrary": SharedNetwork(recipe=RECIPE, adapter=Contrary()),
    }
    overrides = {"jobs": 1, "targets": ["new"], "calibration": 9}
    run = eegtl.run([*SOURCES, TARGET], pipelines=pipelines, out=tmp_path, overrides=overrides)
    assert run["score"].sum() == pytest.approx(1)
    assert len(list((tmp_path / "models").iterdir())) == 1


OUTSIDER = """
import eegtl

class Scaled(eegtl.Adapter):
    target_access = "none"

    def logits(self, network, X):
        return {} * network.infer(X)
"""


def edited_adapter(folder, factor):
    """Write the outsider's module, and import it anew."""
    (folder / "lab_adapters.py").write_text(OUTSIDER.format(factor))
    sys.modules.pop("lab_adapters", None)
    return importlib.import_module("lab_adapters").Scaled


@pytest.mark.parametrize("given_as", ["object", "_target_"])
def test_an_edit_of_an_adapter_changes_the_pipelines_key(given_as, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    keys = []
    for factor in (1, 1, 20):
        cls = edited_adapter(tmp_path, factor)
        if given_as == "object":
            pipeline = single_pipeline(SharedNetwork(adapter=cls()), paradigm="mi")
        else:
            setting = "pipeline.none.adapter._target_=lab_adapters.Scaled"
            pipeline = make_pipeline("none", "mi", setting)
        keys.append(pipeline.settings)
    assert keys[0] == keys[1] != keys[2]


def test_a_decoder_holds_a_probe_on_a_network_that_had_an_objective(models, tmp_path):
    method = make_pipeline("ea_finetune", "mi", "trainer.objective={_target_: eegtl.CORAL}").method
    decoder = Decoder.fit("probed", method, SOURCES, workspace=Workspace(models))
    decoder.save(tmp_path)
    assert "CORAL" not in (tmp_path / "decoder.json").read_text()
    reopened = eegtl.load(tmp_path).calibrate(TARGET[:10])
    expected = decoder.calibrate(TARGET[:10]).predict_proba(TARGET[10:])
    np.testing.assert_allclose(reopened.predict_proba(TARGET[10:]), expected, atol=1e-6)


def test_the_leakage_check_catches_an_adapter_that_looks_ahead(models):
    class Centred(Adapter):
        target_access = Access.CALIBRATION_UNLABELLED

        def logits(self, network, X):
            return network.infer(X - X.mean(dim=0))

    pipeline = Pipeline("ahead", SharedNetwork(recipe=RECIPE, adapter=Centred()))
    with pytest.raises((EegtlError, AssertionError), match=r"beside it|trials leak"):
        assert_no_leak(pipeline, "mi", models)


@pytest.mark.parametrize(
    ("method", "adapter", "message"),
    [
        ("SharedNetwork", "adabn", "must be one eegtl.Adapter"),
        ("SharedNetwork", [Shaken()], "must be one eegtl.Adapter"),
        ("SharedNetwork", Adapter(), "target_access of Adapter"),
        ("SharedNetwork", Shaken("everything"), "target_access of Shaken"),
        *(
            (name, Shaken(), "takes no adapter")
            for name in ("TTime", "LinearProbe", "ClassConfusion", "GaliaNetwork", "SessionNetwork")
        ),
    ],
)
def test_what_cannot_work_is_refused(method, adapter, message):
    with pytest.raises(EegtlError, match=message):
        getattr(eegtl, method)(adapter=adapter)


def test_a_probe_without_calibration_is_refused_before_the_training():
    method = SharedNetwork(alignment="none", adapter=eegtl.ProbeAdapter())
    with pytest.raises(EegtlError, match="Fine-tuning needs at least one"):
        method.check(SOURCES, TARGET[:0])
