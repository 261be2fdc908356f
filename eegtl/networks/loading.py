"""Giving a network trained weights: its spec made to suit them, and then each tensor that fits."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from eegtl.data.montage import derivation_matrix
from eegtl.data.names import listing
from eegtl.errors import EegtlError
from eegtl.networks.build import options_in_config
from eegtl.networks.network import Network
from eegtl.networks.shaping import MIXING
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.weights import Weights

# These follow from the data at hand. EEGPT's `chans_id` says which electrode each channel is.
_OF_THE_DATA = (MIXING, "chans_id")
# Tables with a row for each patch or channel, and that axis. A shorter input uses the first rows.
_TABLES = {("Labram", "temporal_embedding"): 1, ("BIOT", "encoder.channel_tokens.weight"): 0}
# Trials whose lengths differ by less are the same, apart from rounding and an included end.
_SAME_LENGTH = 0.02


@dataclass(frozen=True)
class Loaded:
    """The names of the network's tensors by their fate, and of those that it had no place for."""

    loaded: list[str]
    new_head: list[str]
    missing: list[str]
    unused: list[str]

    def __str__(self) -> str:
        n_own = len(self.loaded) + len(self.new_head) + len(self.missing)
        text = f"loaded {len(self.loaded)} of the network's {n_own} tensors"
        others = {"the head is new": self.new_head, "not loaded": self.missing}
        for fate, names in (others | {"not used": self.unused}).items():
            if names:
                text += f"; {fate}: {listing(names, 6)}"
        return text


def suited_spec(spec: NetworkSpec, options: dict[str, Any], weights: Weights) -> NetworkSpec:
    """Return `spec` with the architecture, rate and channels that are stored with the weights.

    The user's own `options` and `spec.input` come first.
    """
    trained = weights.spec
    if trained is None:
        stored = options_in_config(spec.name, weights.config)
    elif trained.name == spec.name:
        stored = trained.options
        options = {key: value for key, value in options.items() if key != "scale_kernels"}
    else:
        raise weights.refusal(
            f"holds the weights of {trained.name}, and the model is {spec.name}. Set `model=` to "
            "the one that was trained."
        )
    return replace(spec, options=stored | options, input=spec.input or _form(spec, weights))


def trained_channels(weights: Weights) -> tuple[str, ...]:
    """Return the channels that the weights were trained on, if they say."""
    if weights.spec is not None:
        return weights.spec.inner.ch_names
    channels = weights.config.get("chs_info") or ()
    return tuple(str(each["ch_name"]) for each in channels if "ch_name" in each)


def _form(spec: NetworkSpec, weights: Weights) -> dict[str, Any]:
    """Return the `input` that makes trials like those of `spec` look like the weights' own."""
    form: dict[str, Any] = {}
    sfreq, n_times = weights.config.get("sfreq"), weights.config.get("n_times")
    if (trained := weights.spec) is not None:
        form, sfreq, n_times = dict(trained.input), trained.inner.sfreq, trained.inner.n_times
    if sfreq and sfreq != spec.sfreq:
        form["sfreq"] = sfreq
    length = replace(spec, input=form).form.n_times(spec.n_times, spec.sfreq)
    if n_times and 0 < abs(length / n_times - 1) < _SAME_LENGTH:
        form["patch"] = n_times

    wanted = trained_channels(weights)
    if wanted and wanted != spec.ch_names and not form.get("known_channels"):
        try:
            derivation_matrix(spec.ch_names, wanted)
        except EegtlError:
            if len(wanted) == spec.n_chans:  # without standard names, they are taken in order
                return form
        form["channels"] = list(wanted)
    return form


def load_weights(network: Network, weights: Weights, *, keep_head: bool = True) -> Loaded:
    """Copy the tensors whose names and shapes fit. The head is loaded whole or not at all.

    Raises unless half of the other tensors fit, both by their count and by their size.
    """
    own = {k: v for k, v in network.module.state_dict().items() if k not in _OF_THE_DATA}
    stored = _renamed(weights.tensors(), own, getattr(network.module, "mapping", None) or {})
    fitting = {}
    for name in own.keys() & stored.keys():
        tensor = stored[name]
        axis = _TABLES.get((network.name, name))
        if axis is not None and tensor.ndim == own[name].ndim:
            tensor = tensor.narrow(axis, 0, min(tensor.shape[axis], own[name].shape[axis]))
        if tensor.shape == own[name].shape:
            fitting[name] = tensor

    head = {name for name in own if name.startswith(f"{network.head_name}.")}
    if not (keep_head and head <= fitting.keys()):
        fitting = {name: tensor for name, tensor in fitting.items() if name not in head}
    _check_fit(network, weights, {k: v for k, v in own.items() if k not in head}, fitting)
    network.module.load_state_dict(fitting, strict=False)
    unfilled = [name for name in own if name not in fitting]
    return Loaded(
        loaded=[name for name in own if name in fitting],
        new_head=[name for name in unfilled if name in head],
        missing=[name for name in unfilled if name not in head and not _is_counter(name)],
        unused=[name for name in stored if name not in own and name not in _OF_THE_DATA],
    )


def _renamed(
    tensors: Mapping[str, Tensor], own: Collection[str], former_names: Mapping[str, str]
) -> dict[str, Tensor]:
    """Remove the prefix that a wrapper added, such as `network.`, and update former names."""
    prefixes: Counter[str] = Counter()
    for name in tensors:
        for start in (0, *(index + 1 for index, letter in enumerate(name) if letter == ".")):
            prefixes[name[:start]] += name[start:] in own or name[start:] in former_names
    ((prefix, _),) = prefixes.most_common(1)
    renamed = {}
    # Those with the prefix come last, so that a wrapper's own tensor never takes their place.
    for name in sorted(tensors, key=lambda name: name.startswith(prefix)):
        bare = name.removeprefix(prefix)
        renamed[bare if bare in own else former_names.get(bare, bare)] = tensors[name]
    return renamed


def _check_fit(
    network: Network, weights: Weights, body: Mapping[str, Tensor], fitting: Mapping[str, Tensor]
) -> None:
    sizes = {name: tensor.numel() for name, tensor in body.items() if not _is_counter(name)}
    filled = [size for name, size in sizes.items() if name in fitting]
    if not fitting or 2 * len(filled) < len(sizes) or 2 * sum(filled) < sum(sizes.values()):
        lacking = [name for name in sizes if name not in fitting]
        raise weights.refusal(
            f"fits only {len(filled)} of the {len(sizes)} tensors before the head of "
            f"{network.name}, and not {listing(lacking, 3)}. Check `model=` and its options."
        )
    if spoilt := [name for name, tensor in fitting.items() if not tensor.float().isfinite().all()]:
        raise weights.refusal(f"holds NaN or infinite values, in {listing(sorted(spoilt), 3)}.")


def _is_counter(name: str) -> bool:
    """Batch norm's count of batches fits anywhere, and no answer depends on it."""
    return name.endswith("num_batches_tracked")
