"""The module paths of earlier releases lead to their new homes. Never regenerate the list.

fixtures/released-modules.json has, by released commit, the names without a leading underscore that
each module defined. Most are internal and may go, but only by a line in this file.
"""

import json
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

from eegtl.released import _MOVED

RELEASES = json.loads((Path(__file__).parent / "fixtures" / "released-modules.json").read_text())

# Internal modules that were removed, and have no new home.
GONE_MODULES = {
    "eegtl.networks.fast.blocks",
    "eegtl.networks.fast.first_layer",
    "eegtl.networks.fast.norm_elu_pool",
    "eegtl.networks.fast.spectral",
}

# Internal names that a moved module had, and that its old path no longer offers.
GONE_NAMES = {
    "eegtl.cli.api": {"as_list"},
    "eegtl.data.harmonise": {"conform"},
    "eegtl.data.in_memory": {"from_arrays"},
    "eegtl.data.table": {"Table", "find_header", "read_table"},
    "eegtl.decoding.inputs": {"amplitude", "conform", "usable", "warn_if_unlike"},
    "eegtl.methods.deep.adaptation": {"StreamAdaptation"},
    "eegtl.methods.stream_adaptation": {"StreamAdaptation"},
    "eegtl.methods.vectors": {"same_layout"},
    "eegtl.report.latex": {"HEADER"},
    "eegtl.report.study": {"Study"},
    "eegtl.training.classifier": {"Classifier"},
    "eegtl.training.monitor": {"Monitor"},
}


def exists(module):
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # its package is gone too
        return False


def test_every_released_module_is_still_found():
    released = set().union(*RELEASES.values())
    assert {module for module in released if not exists(module)} == GONE_MODULES


@pytest.mark.parametrize("old", [f"eegtl.{path}" for path in _MOVED])
def test_an_old_path_has_the_names_that_it_was_released_with(old):
    versions = [modules[old] for modules in RELEASES.values() if old in modules]
    assert versions, f"{old} was never released, so it needs no alias"
    missing = set().union(*versions) - set(dir(import_module(old)))
    assert missing == GONE_NAMES.get(old, set())


def test_a_class_that_left_its_module_is_still_found_there():
    old, new = (import_module(f"eegtl.methods.deep.{name}") for name in ("shared", "search"))
    assert old.GridSearch is new.GridSearch
