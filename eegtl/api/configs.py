"""Finding and completing the YAML configuration."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf, open_dict

from eegtl import registry
from eegtl.errors import EegtlError, check_choice

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel, beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def _default(setting: str) -> Any:
    """`${default:CLASS.KEY}` in conf/ is the class's own default, which so stands only once."""
    name, *keys = setting.split(".")
    return functools.reduce(getattr, keys, registry.resolve(name)())


def _unless_registered(preset: str, network: str) -> str:
    """A user's network keeps the name that it had before a preset of that name came."""
    return preset if registry.find_network(preset) else network


OmegaConf.register_new_resolver("default", _default, replace=True)
OmegaConf.register_new_resolver("unless_registered", _unless_registered, replace=True)


def options(group: str, folders: Sequence[Path] = (CONF,)) -> dict[str, Path]:
    """Return a config group's files by name; those of earlier folders win."""
    files = (path for folder in reversed(folders) for path in (folder / group).glob("*.yaml"))
    return dict(sorted({path.stem: path for path in files}.items()))


def data_preset(name: str, files: dict[str, Path]) -> dict[str, Any]:
    """Return the keys of a data preset, over those of the presets that it inherits."""
    check_choice("data", name, files)
    own = plain(OmegaConf.load(files[name]))
    bases = [data_preset(base, files) for base in own.pop("defaults", ()) if base != "_self_"]
    return {key: value for layer in (*bases, own) for key, value in layer.items()}


def register_model(name: str) -> None:
    """Make `model=NAME` mean the network of that name, with its own defaults."""
    settings = {"options": {}, "learning_rate": "${oc.select:default_rate,1e-3}"}
    node = {"name": name, "fast": True, **settings, "individual": dict(settings)}
    ConfigStore.instance().store(group="model", name=name, node=node)


def adopt_paradigm(cfg: DictConfig, paradigm: str) -> None:
    """Put the paradigm's defaults under whatever the user set of `paradigm`."""
    defaults = OmegaConf.load(CONF / "paradigm" / f"{paradigm}.yaml")
    for key in cfg.get("paradigm") or ():
        check_choice("setting of paradigm", key, defaults)
    with open_dict(cfg):
        cfg.paradigm = OmegaConf.merge(defaults, cfg.get("paradigm") or {})


def pipeline_settings(cfg: DictConfig, name: str, folders: Sequence[Path]) -> dict[str, Any]:
    """Return a pipeline's file over its bases, under the user's changes, fully resolved."""
    files = options("pipeline", folders)

    def file(name: str) -> Any:
        if name in files:
            return OmegaConf.load(files[name])
        own = [
            key for key, cls in registry.users_classes().items() if hasattr(cls, "predict_proba")
        ]
        check_choice("pipeline", name, [*files, *own])
        return OmegaConf.create({"_target_": name if "." in name else f"eegtl.{name}"})

    def load(name: str, seen: tuple[str, ...]) -> dict[str, Any]:
        if name in seen:
            raise EegtlError(f"Pipeline {name} is its own base: {' -> '.join((*seen, name))}.")
        # Resolved before merging, so that what `${recipes.shared}` stands for changes key by key.
        own = _resolve(cfg, file(name))
        changes = plain(cfg.pipeline.get(name)) or {}
        if not isinstance(changes, dict):
            raise EegtlError(f"pipeline.{name} needs a key, as in pipeline.{name}.KEY=VALUE.")
        own = _merged(own, changes)
        return _merged(load(own.pop("base"), (*seen, name)), own) if "base" in own else own

    for changed in cfg.pipeline:
        file(changed)
    return load(name, ())


def plain(node: Any) -> Any:
    """Return a configuration node as resolved dicts and lists."""
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node


def listed(value: Any) -> list[Any]:
    value = plain(value)
    return value if isinstance(value, list) else [value]


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
    return new


def _resolve(cfg: DictConfig, node: Any) -> dict[str, Any]:
    return plain(DictConfig(OmegaConf.to_container(node), parent=cfg, key="pipeline_file"))
