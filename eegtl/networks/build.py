"""From a spec to a plain torch module: braindecode's, or a user's.

Specs are read from stored decoders, so they are not trusted: a name is only ever looked up among
the classes that are known already, never imported.
"""

import inspect
import json
import warnings
from contextlib import nullcontext
from typing import Any

import mne
from torch import nn

from eegtl import registry
from eegtl.errors import EegtlError, check_choice, unknown_name
from eegtl.networks.sizes import shrunk_sizes
from eegtl.networks.spec import NetworkSpec
from eegtl.startup import model_class_alone

_SHAPE = ("n_chans", "n_outputs", "n_times")
_SET_BY_THE_DATA = {*_SHAPE, "sfreq", "chs_info", "input_window_seconds"}
# With these a model returns its features, and they say nothing about its weights.
_OF_THE_OUTPUT = {"return_encoder_output", "return_feature", "return_features"}
_ACTIVATIONS = {name: getattr(nn, name) for name in [*nn.modules.activation.__all__, "Identity"]}


def network_class(name: str) -> type[nn.Module]:
    """Return the user's network of that name, or else braindecode's."""
    if name not in registry.NETWORK_PRESETS and (own := registry.find_network(name)):
        return own
    if "." in name:
        raise registry.not_imported(name)
    if alone := model_class_alone(name):
        return alone
    with warnings.catch_warnings():
        # Importing braindecode builds montages under names that MNE has deprecated.
        warnings.filterwarnings("ignore", "Montage name", FutureWarning)
        from braindecode.models.util import models_dict
    if name not in models_dict:
        unknown = unknown_name("braindecode model", name, sorted(models_dict))
        raise EegtlError(f"{unknown} For a network of your own, pass --import MODULE.")
    return models_dict[name]


def build_module(spec: NetworkSpec) -> nn.Module:
    """Return the freshly initialised module that `spec` describes."""
    model_class = network_class(spec.name)
    parameters, open_ended = _parameters(model_class)
    stock = model_class.__module__.startswith("braindecode.")
    if not (stock or open_ended) and (lacking := [key for key in _SHAPE if key not in parameters]):
        raise EegtlError(
            f"The constructor of {spec.name} must take n_chans, n_outputs and n_times, and does "
            f"not take {' or '.join(lacking)}."
        )
    open_ended = open_ended and not stock
    keywords = {key: _option(spec, key, parameters, open_ended) for key in spec.options}
    keywords |= shrunk_sizes(spec, {key: value.default for key, value in parameters.items()})
    signal = _signal(spec, positions="chs_info" in parameters and not wants_names(model_class))
    keywords |= {k: v for k, v in signal.items() if k in parameters or (open_ended and k in _SHAPE)}
    try:
        # EEGNet warns, through MNE, that one of its own defaults is deprecated.
        with mne.use_log_level("error") if spec.name == "EEGNet" else nullcontext():
            module = model_class(**keywords)
    except Exception as error:  # constructors reject bad settings with every kind of exception
        raise cannot_run(spec, error) from error
    forget_pool_weights(module)
    return module


def wants_names(model_class: type[nn.Module]) -> bool:
    """Whether a model of braindecode's is told its channels in each call, as LaBraM is."""
    stock = model_class.__module__.startswith("braindecode.")
    return stock and "ch_names" in inspect.signature(model_class.forward).parameters


def options_in_config(name: str, config: dict[str, Any]) -> dict[str, Any]:
    """Return those options in a `save_pretrained` config.json that differ from the defaults."""
    parameters, _ = _parameters(network_class(name))
    options = {}
    for key in sorted(config.keys() & parameters.keys() - _SET_BY_THE_DATA - _OF_THE_OUTPUT):
        value, default = config[key], parameters[key].default
        if isinstance(default, type) and isinstance(value, str):
            value = value.rpartition(".")[2]  # a class is stored as its import path
        if value != json.loads(json.dumps(default, default=_name)):
            options[key] = value
    return options


def forget_pool_weights(module: nn.Module) -> None:
    """braindecode's constructors leave weights made in inference mode, which cannot train."""
    for layer in module.modules():
        if type(layer).__name__ == "AvgPool2dWithConv":
            vars(layer)["_pool_weights"] = None


def configuration(spec: NetworkSpec) -> dict[str, Any]:
    """Return every option of the network as JSON, the constructor's defaults included."""
    parameters, _ = _parameters(network_class(spec.name))
    defaults = {key: value.default for key, value in parameters.items()}
    options = {key: value for key, value in defaults.items() if key not in _SET_BY_THE_DATA}
    options |= spec.options | shrunk_sizes(spec.inner, defaults)
    return json.loads(json.dumps(options, default=_name), parse_constant=str)


def cannot_run(spec: NetworkSpec, cause: object) -> EegtlError:
    """Return the error for a model that cannot be built or run on these trials."""
    options = f" with options {spec.options}" if spec.options else ""
    return EegtlError(
        f"{spec.name}{options} does not work on trials of {spec.n_chans} channels "
        f"x {spec.n_times} samples at {spec.sfreq:g} Hz: {cause!r}"
    )


def _name(value: object) -> str:
    return getattr(value, "__name__", type(value).__name__)


def _parameters(model_class: type) -> tuple[dict[str, inspect.Parameter], bool]:
    """Return the constructor's named parameters, and whether it takes any others."""
    _, *every = inspect.signature(model_class.__init__).parameters.values()  # type: ignore[misc]
    named = {p.name: p for p in every if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    return named, any(p.kind is p.VAR_KEYWORD for p in every)


def _option(
    spec: NetworkSpec, key: str, parameters: dict[str, inspect.Parameter], open_ended: bool
) -> Any:
    if key in _SET_BY_THE_DATA:
        raise EegtlError(f"{key} comes from the data and cannot be an option of {spec.name}.")
    if open_ended and key not in parameters:
        return spec.options[key]
    check_choice(f"option of {spec.name}", key, sorted(parameters.keys() - _SET_BY_THE_DATA))
    value, parameter = spec.options[key], parameters[key]
    default = None if parameter.default is parameter.empty else parameter.default
    takes_a_class = isinstance(default, type) or "Module" in str(parameter.annotation)
    if takes_a_class and value is not None:
        check_choice(f"activation for {key}", value, sorted(_ACTIVATIONS))
        return _ACTIVATIONS[value]
    return value


def _signal(spec: NetworkSpec, positions: bool) -> dict[str, Any]:
    signal = {key: getattr(spec, key) for key in (*_SHAPE, "sfreq")}
    if spec.name in registry.NETWORK_PRESETS or not positions:
        return signal
    # Some models need electrode positions: give them where every name is a standard one.
    with mne.use_log_level("error"):
        renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # by recent MNE
        montage = mne.channels.make_standard_montage("colin27_1005" if renamed else "standard_1005")
        if {name.lower() for name in spec.ch_names} <= {name.lower() for name in montage.ch_names}:
            info = mne.create_info(list(spec.ch_names), spec.sfreq, "eeg")
            signal["chs_info"] = info.set_montage(montage, match_case=False)["chs"]
    return signal
