"""A fitted method as JSON and arrays, and back. No pickle.

A stored object is a name from the registry and its attributes. A file can choose among the classes
that are known already, and can name nothing else.

The settings of a dataclass or an estimator are its constructor's parameters.
It declares the rest in class attributes, each of which adds to those of its bases:

stored_fields : tuple of str
    What it learns. Any other attribute is refused.
renamed_fields : dict
    From the name in older files to the present one.
added_fields : dict
    For a field that older files lack, the value with which they behave as they did.
part_fields : tuple of str
    Settings that may name any code, such as a callback. Their defaults are stored instead.
"""

import copy
import inspect
import math
import sys
from dataclasses import asdict, fields, is_dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from eegtl import registry
from eegtl.decoding.witness import warn_if_changed, witness
from eegtl.errors import EegtlError
from eegtl.networks.tensors import weights_of, with_weights
from eegtl.training.parts import without_parts

Arrays = dict[str, np.ndarray]


def encode(value: Any, arrays: Arrays, path: str = "method") -> Any:
    """Return `value` as JSON, with its arrays put into `arrays` under their paths."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        items = [encode(item, arrays, f"{path}.{i}") for i, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, arrays, f"{path}.{key}") for key, item in value.items()}}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            return {"text_array": encode(value.tolist(), arrays, path)}
        name = f"{len(arrays)}:{path}"
        arrays[name] = np.array(value, order="C")
        return {"array": name}
    if _is_instance(value, "torch", "Tensor"):
        return {"tensor": encode(value.detach().cpu().numpy(), arrays, path)}
    kind, state = _taken_apart(value, path)
    if kind == "class":
        node = {"class": state[0], "attributes": encode(state[1], arrays, path)["dict"]}
    else:
        node = {kind: encode(state, arrays, path)}
    return node | witness(kind, value)


def decode(node: Any, arrays: Arrays) -> Any:
    """Undo `encode`. It warns if the code of what it restores has changed since."""
    value = _decoded(node, arrays)
    if isinstance(node, dict):
        warn_if_changed(node, value)
    return value


def _decoded(node: Any, arrays: Arrays) -> Any:
    match node:
        case None | bool() | int() | float() | str():
            return node
        case list():
            return [decode(item, arrays) for item in node]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(decode(items, arrays))
        case {"dict": dict(items)}:
            return {key: decode(item, arrays) for key, item in items.items()}
        case {"array": str(name)}:
            return arrays[name]
        case {"text_array": items}:
            return np.array(decode(items, arrays))
        case {"tensor": array}:
            import torch

            return torch.tensor(decode(array, arrays))
        case {"network": state}:
            return _network(**decode(state, arrays))
        case {"module": state}:
            return _module(**decode(state, arrays))
        case {"estimator": state}:
            return _estimator(**decode(state, arrays))
        case {"class": str(name), "attributes": dict(attributes)}:
            return _instance(_known_class(name), decode({"dict": attributes}, arrays))
    raise EegtlError(f"Unknown entry: {str(node)[:80]}")


def _taken_apart(value: Any, path: str) -> tuple[str, Any]:
    """Return the kind of entry that holds an object, and what goes into it."""
    cls = type(value)
    if _is_instance(value, "eegtl.networks.network", "Network"):
        state = {"spec": value.spec, "weights": weights_of(value.module)}
        return "network", {**state, "configuration": value.configuration()}
    if name := registry.name_of(cls):
        if registry.is_network(cls):
            return "module", _module_state(name, value, path)
        attributes = _public_attributes(without_parts(value))
        _check_fields(cls, attributes)
        return "class", (name, attributes)
    if name := _library_name(cls):
        return "estimator", _estimator_state(name, value)
    raise EegtlError(
        f"A decoder cannot hold {path}, which is a {registry.import_path(cls)}. Keep arrays and "
        "plain values, and mark classes of your own with @eegtl.register or @eegtl.storable."
    )


def _public_attributes(value: object) -> dict[str, Any]:
    return {
        name: item
        for name, item in getattr(value, "__dict__", {}).items()
        if not name.startswith("_")
        and not isinstance(getattr(type(value), name, None), cached_property)
    }


def _instance(cls: type, attributes: dict[str, Any]) -> Any:
    if registry.is_network(cls):
        raise EegtlError(f"Its {cls.__name__} was saved without weights. Fit the decoder again.")
    renamed = registry.declared(cls, "renamed_fields")
    attributes = copy.deepcopy(registry.declared(cls, "added_fields")) | {
        renamed.get(name, name): value for name, value in attributes.items()
    }
    _check_fields(cls, attributes)
    if registry.name_of(cls) in registry.BUILT_IN and attributes.get("accelerator", "cpu") != "cpu":
        attributes["accelerator"] = "auto"  # it may train again, on a machine without that GPU
    instance: Any = object.__new__(cls)
    vars(instance).update(attributes)
    if hasattr(instance, "check_restored"):
        instance.check_restored()
    return instance


def _check_fields(cls: type, attributes: dict[str, Any]) -> None:
    settings = _settings(cls)
    unknown = attributes.keys() - settings - registry.declared(cls, "stored_fields").keys()
    missing = settings - attributes.keys()
    if registry.name_of(cls) not in registry.BUILT_IN and "stored_fields" not in vars(cls):
        # A user's class need not declare what it learns, but a renamed setting still shows.
        unknown = {name for name in unknown if missing and not name.endswith("_")}
        missing = set()
    if unknown:
        raise EegtlError(
            f"{cls.__name__} has no field {', '.join(sorted(unknown))}. Upgrade eegtl, or, if the "
            "class is yours, list it in the class's stored_fields or renamed_fields."
        )
    if missing:
        raise EegtlError(
            f"The setting {', '.join(sorted(missing))} of {cls.__name__} is missing. If the class "
            "is yours, give the value that older decoders need in its added_fields."
        )


def _settings(cls: type) -> set[str]:
    if is_dataclass(cls):
        return {field.name for field in fields(cls) if field.init and field.name[0] != "_"}
    return set(inspect.signature(cls).parameters) if hasattr(cls, "get_params") else set()


def _known_class(name: str) -> type:
    if not isinstance(cls := registry.find(name), type):
        raise registry.not_imported(name)
    return cls


def _network(spec: Any, weights: Arrays, configuration: dict[str, Any] | None = None) -> Any:
    from eegtl.networks.network import restored_network
    from eegtl.networks.spec import NetworkSpec

    return restored_network(NetworkSpec(**asdict(spec)), weights, configuration)


def _module_state(name: str, module: Any, path: str) -> dict[str, Any]:
    args, kwargs = vars(module)["_eegtl_arguments"]
    # Functions, such as an activation, are the constructor's to put back.
    attributes = {k: v for k, v in _public_attributes(module).items() if not callable(v)}
    state = {"name": name, "args": args, "kwargs": kwargs, "attributes": attributes}
    state["weights"] = weights_of(module)
    try:
        _module(**state)
    except RuntimeError as error:
        raise EegtlError(
            f"A decoder cannot hold {path}: its constructor does not build the layers that it has "
            f"now. {error}"
        ) from error
    return state


def _module(name: str, args: Any, kwargs: Any, attributes: dict[str, Any], weights: Arrays) -> Any:
    if not registry.is_network(cls := _known_class(name)):
        raise EegtlError(f"{name} is no torch module.")
    double = any(array.dtype == np.float64 for array in weights.values())
    module = with_weights(lambda: cls(*args, **kwargs), weights, keep_types=double)
    vars(module).update(attributes)
    return module.train(module.training)


def _library_name(cls: type) -> str | None:
    module = ".".join(cls.__module__.split(".")[:2])
    name = f"{module}.{cls.__name__}"
    return name if _library_class(name) is cls else None


def _library_class(name: str) -> type | None:
    module, _, class_name = name.rpartition(".")
    if module not in registry.ESTIMATOR_MODULES:
        return None
    cls = getattr(import_module(module), class_name, None)
    return cls if isinstance(cls, type) and hasattr(cls, "get_params") else None


def _estimator_state(name: str, estimator: Any) -> dict[str, Any]:
    parameters = estimator.get_params(deep=False)
    fresh = vars(type(estimator)(**parameters))
    learnt = {
        key: item
        for key, item in vars(estimator).items()
        if key not in parameters and not (key in fresh and callable(item))
    }
    return {"name": name, "parameters": parameters, "learnt": learnt}


def _estimator(name: str, parameters: dict[str, Any], learnt: dict[str, Any]) -> Any:
    if (cls := _library_class(name)) is None:
        raise registry.not_imported(name)
    estimator = cls(**parameters)
    vars(estimator).update(learnt)
    return estimator


def _is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance`, without importing torch for a method that never used it."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))
