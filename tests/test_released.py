"""What was written against a release keeps working. Never regenerate the lists.

fixtures/release-0.1.0.json has that release's public names, the imports of its manual and
notebooks, its `_target_` paths, flags, config groups and config keys.
fixtures/release-d36caa1.json has what that commit added; test_released_keys.py has its pipelines.
"""

import inspect
import json
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf

import eegtl
from eegtl.api.build import build_pipelines, complete
from eegtl.api.configs import CONF
from eegtl.api.run import configuration
from eegtl.cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = json.loads((FIXTURES / "release-0.1.0.json").read_text())
ADDED = json.loads((FIXTURES / "release-d36caa1.json").read_text())
MODULE_PATHS = {
    *RELEASED["public_homes"],
    *RELEASED["stored_classes"],
    *(path for path in RELEASED["signatures"] if path.split(".")[-2].islower()),
}


def in_both(section):
    """The entries of both lists, as test cases named by their keys."""
    entries = [*RELEASED[section].items(), *ADDED[section].items()]
    return [pytest.param(key, value, id=key) for key, value in entries]


def imported(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def built(overrides, folders=(CONF,)):
    cfg = configuration(overrides)
    complete(cfg, paradigm=cfg.get("paradigm", {}).get("name", "mi"), simulated=True)
    return [pipeline.method for pipeline in build_pipelines(cfg, folders)]


def as_overrides(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from as_overrides(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}={json.dumps(value)}"


@pytest.mark.parametrize("path", sorted(MODULE_PATHS))
def test_an_import_works(path):
    assert callable(imported(path))


@pytest.mark.parametrize(("path", "name"), RELEASED["public_homes"].items())
def test_a_public_name_is_exported_and_is_the_object_at_its_old_path(path, name):
    assert name in eegtl.__all__
    assert imported(path) is getattr(eegtl, name)


def test_the_names_added_later_are_exported():
    assert set(ADDED["exported"]) <= set(eegtl.__all__)


# With these defaults, the methods were not the published ones.
CORRECTED = {
    "eegtl.methods.class_confusion.ClassConfusion": {"steps", "learning_rate", "source_trials"},
    "eegtl.methods.stream_adaptation.TTime": {"learning_rate"},
}


@pytest.mark.parametrize(("path", "released"), in_both("signatures"))
def test_every_call_that_worked_still_binds_alike(path, released):
    found = pkgutil.resolve_name(path)
    if released is None:  # an attribute, which has only to exist
        return
    signature = inspect.signature(found)
    names = released["positional"] + released["keywords"]
    by_name = signature.bind(**{name: name for name in names})
    by_position = signature.bind(*released["positional"], **{k: k for k in released["keywords"]})
    assert by_position.arguments == by_name.arguments
    signature.bind(**dict.fromkeys(released["required"]))
    defaults = {name: signature.parameters[name].default for name in released["defaults"]}
    changed = {name for name, value in released["defaults"].items() if defaults[name] != value}
    assert changed == CORRECTED.get(path, set())


@pytest.mark.parametrize(("command", "flags"), in_both("flags"))
def test_a_command_has_its_flags(command, flags, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


def test_the_version_is_printed(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"eegtl {eegtl.__version__}\n"


@pytest.mark.parametrize(
    "flags",
    [
        "--config-dir mine --cfg job --package seed",
        "--config-dir=mine --cfg job --package seed",
        "-cd mine -c job -p seed",
    ],
)
def test_train_takes_hydras_flags(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/own.yaml").write_text("# @package _global_\nseed: 4711\n")
    assert main(["train", "experiment=own", *flags.split()]) == 0
    assert "4711" in capsys.readouterr().out


@pytest.mark.parametrize("flag", ["-m", "--multirun"])
def test_train_sweeps(flag, tmp_path):
    small = ["data.n_subjects=2", "data.n_trials=32", "targets=[1]", "pipelines=[tangent]"]
    assert main(["train", flag, "seed=3,4", *small, "jobs=1", f"out={tmp_path}"]) == 0
    assert list(pd.read_csv(tmp_path / "results.csv")["seed"]) == [3, 4]


@pytest.mark.parametrize(
    "choice",
    [
        f"{group}={name}"
        for group, names in [*RELEASED["groups"].items(), *ADDED["groups"].items()]
        for name in names
    ],
)
def test_an_option_of_a_config_group_builds(choice):
    assert built([choice])


@pytest.mark.parametrize(("choice", "settings"), in_both("settings"))
def test_config_keys_can_be_set(choice, settings):
    cfg = configuration([choice, *as_overrides(settings)])
    assert {key: OmegaConf.select(cfg, key, default="missing") for key in settings} == settings


def test_every_pipeline_builds_with_all_config_keys_set():
    names = RELEASED["groups"]["pipeline"]
    settings = {**RELEASED["settings"]["paradigm=mi"], "pipelines": names}
    assert len(built(["paradigm=mi", *as_overrides(settings)])) == len(names)


# These take all their released keys, and have further ones by now.
REDESIGNED = {
    "ea_tangent",
    "recommended",
    "recommended_mi",
    "recommended_p300",
    "recommended_ssvep",
}


@pytest.mark.parametrize("name", RELEASED["pipelines"])
def test_a_pipeline_works_as_a_users_own_file_and_takes_each_of_its_keys(name, tmp_path):
    settings = RELEASED["pipelines"][name]
    (tmp_path / "pipeline").mkdir()
    OmegaConf.save(settings, tmp_path / "pipeline" / "own.yaml")
    changes = [c for c in as_overrides(settings, f"pipeline.{name}.") if "_target_" not in c]
    changes.append("kilani.source_weight=null")  # the preset has this key, and a user's file not
    own, changed = built([f"pipelines=[own,{name}]", *changes], (tmp_path, CONF))
    assert type(own) is imported(settings["_target_"])
    assert name in REDESIGNED or repr(own) == repr(changed)
