from dataclasses import dataclass
from typing import ClassVar

import pytest

import eegtl
from eegtl import EegtlError, registry
from eegtl.api.determining import determining
from eegtl.decoding.storage import decode, encode
from eegtl.digest import digest


@pytest.fixture
def Filter(monkeypatch):
    monkeypatch.setattr(registry, "added", {})

    @eegtl.register("Filter")
    @dataclass
    class Filter:
        width: int = 1
        order: int = 4
        stored_fields = ("taps_",)
        renamed_fields: ClassVar = {"size": "width"}
        added_fields: ClassVar = {"order": 2}

    return Filter


@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_every_name_leads_to_its_class(name):
    assert getattr(eegtl, name).__name__ == name
    assert registry.find(name).__module__ == registry.BUILT_IN[name]


def test_older_files_are_migrated(Filter):
    opened = decode({"class": "Filter", "attributes": {"size": 7, "taps_": [1]}}, {})
    assert vars(opened) == {"width": 7, "order": 2, "taps_": [1]}


def test_an_added_setting_changes_hashes_only_where_it_acts(Filter):
    assert digest(Filter(order=2)) == digest(["Filter", {"width": 1}]) != digest(Filter())
    released = {"_target_": "eegtl.Filter"}
    assert determining({**released, "order": 2}) == released != determining(released)
    Filter.revision = 1
    assert determining({**released, "order": 2}) != released


@pytest.mark.parametrize(
    ("change", "message"),
    [({"strength": 2.0}, "no field strength"), ({"x_": 0}, "no field x_"), ({}, "C of Tangent")],
)
def test_an_unknown_or_missing_field_is_refused(change, message):
    stored = encode(eegtl.TangentClassifier(C=2.0), arrays := {})
    del stored["attributes"]["C"]
    stored["attributes"] |= change
    with pytest.raises(EegtlError, match=message):
        decode(stored, arrays)


@pytest.mark.parametrize("name", ["this.s", "subprocess.Popen", "sklearn.pipeline.Parallel"])
@pytest.mark.parametrize("kind", ["estimator", "module", "class"])
def test_a_file_cannot_name_other_code(kind, name):
    state = {"name": name, "parameters": {"dict": {}}, "learnt": {"dict": {}}}
    if kind == "module":
        state = {"name": name, **dict.fromkeys(("args", "kwargs", "attributes", "weights"))}
    node = {"class": name, "attributes": {}} if kind == "class" else {kind: {"dict": state}}
    with pytest.raises(EegtlError, match="does not know"):
        decode(node, {})


def test_a_decoder_from_a_gpu_can_train_where_there_is_none():
    from eegtl.decoding.storage import decode, encode
    from eegtl.methods.p300.settings import CnnSettings

    assert decode(encode(CnnSettings(accelerator="cuda"), {}), {}).accelerator == "auto"
