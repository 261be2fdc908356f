"""The network with which a training starts, and how far its weights suit the data."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from eegtl.alignment.spd import covariances, matrix_function
from eegtl.arrays import FloatArray
from eegtl.data.channels import find_channels
from eegtl.data.info import TrialInfo
from eegtl.data.names import listing, loose
from eegtl.data.paradigms import usual_class
from eegtl.data.trials import Trials
from eegtl.networks.loading import Loaded, load_weights, trained_channels
from eegtl.networks.network import Network
from eegtl.networks.shaping import MIXING
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.tensors import seeded
from eegtl.networks.weights import Weights
from eegtl.training.settings import Recipe


def starting_network(recipe: Recipe, like: Trials, seed: int) -> tuple[Network, Loaded | None]:
    """Return the recipe's network for such trials, and what it took of the recipe's weights."""
    spec = recipe.spec(like)
    network = seeded(lambda: Network(spec), seed)
    if (weights := recipe.start) is None:
        return network, None
    classes = weights.description.get("classes")
    same_classes = classes is None or _same_classes(classes, like.info)
    if not same_classes:
        learnt = f"was trained on {listing(classes or ())}, not on {listing(like.info.classes)}"
        if recipe.train == "none":
            raise weights.refusal(f"{learnt}. Set model.train=head, or match data.events.")
        if network.head_name not in dict(network.module.named_modules()):
            raise weights.refusal(f"{learnt}. Name the layer to replace with model.head.")
    loaded = load_weights(network, weights, keep_head=same_classes)
    if recipe.train == "none" and (unfilled := loaded.new_head + loaded.missing):
        raise weights.refusal(
            f"has nothing that fits {listing(unfilled, 3)}, which model.train=none would leave "
            "random. Give the data the classes, channels and window of their training, or set "
            "model.train=head."
        )
    return network, loaded


def recolour(network: Network, sources: Sequence[Trials], weights: Weights | None) -> None:
    """Let the network multiply its aligned input by C^(1/2), for the sources' mean covariance C.

    Everyone then has the covariance C instead of the identity. Weights that were trained like this
    on the same channels keep their own C.
    """
    mixing = network.module.get_buffer(MIXING)
    if weights is not None and _recoloured_alike(weights, network.spec):
        mixing.copy_(weights.tensors()[MIXING])
        return
    root = matrix_function(_usual_covariance(sources), lambda values: np.sqrt(values.clip(min=0)))
    mixing.copy_(mixing @ torch.tensor(root, dtype=mixing.dtype))


def changes(spec: NetworkSpec) -> Iterator[str]:
    """Say what is done to the trials on their way into the model."""
    form, inner = spec.form, spec.inner
    if inner.sfreq != spec.sfreq:
        yield f"resampled from {spec.sfreq:g} to {inner.sfreq:g} Hz"
    if inner.n_times != (resampled := form.resampled(spec.n_times, spec.sfreq)):
        action = "cut" if inner.n_times < resampled else "padded"
        yield f"{action} from {resampled} to {inner.n_times} samples"
    if inner.ch_names != spec.ch_names:
        yield f"brought to the channels {listing(inner.ch_names)}"


def mismatches(recipe: Recipe, like: Trials, alignment: str) -> Iterator[str]:
    """Say how the model's input still differs from what it was trained on."""
    spec, info, weights = recipe.spec(like), like.info, recipe.start
    channels = spec.inner.ch_names
    found = find_channels(channels, spec.ch_names)
    if absent := [name for name, row in zip(channels, found, strict=True) if row is None]:
        yield f"the data lacks {listing(absent, 6)}, which are derived from its other channels"

    trained = {} if weights is None else weights.description
    # Beside outside weights, it is a preset that knows which channels they take.
    if weights is not None and (trained or not recipe.input):
        own = trained_channels(weights)
        aligned_over = weights.spec.ch_names if weights.spec else own
        if own and own != channels:
            yield f"it was trained on {listing(own, 6)}, and gets {listing(channels, 6)}"
        elif own and alignment != "none" and set(aligned_over) != set(spec.ch_names):
            yield f"it was trained on {listing(aligned_over, 6)}, and other channels are aligned"
    if recipe.train == "none" and not trained:
        yield f"its outputs are taken to mean {listing(info.classes)}, in that order"
    if trained.get("alignment", alignment) != alignment:
        yield f"it was trained with alignment {trained['alignment']}, and gets {alignment}"

    band = trained.get("band") or spec.form.band
    if band and info.band is None:
        yield f"it expects {_in_hz(band)}, and eegtl has not filtered the data"
    elif band and info.band and not np.allclose(band, info.band, rtol=0.1):
        yield f"it expects {_in_hz(band)}, and the data has {_in_hz(info.band)}"
    if trained.get("band") and info.band and trained["causal"] != info.causal:
        yield f"it was trained with data.causal={str(trained['causal']).lower()}"


def _in_hz(band: Sequence[float]) -> str:
    return "{:g}-{:g} Hz".format(*band)


def _same_classes(classes: Sequence[str], info: TrialInfo) -> bool:
    """Whether the classes mean the same in the same order, as `Left` and `left_hand` do."""

    def meanings(names: Sequence[str]) -> list[str]:
        return [usual_class(name, info.paradigm) or loose(name) for name in names]

    return meanings(classes) == meanings(info.classes)


def _recoloured_alike(weights: Weights, spec: NetworkSpec) -> bool:
    trained = weights.spec
    if trained is None or weights.description["alignment"] == "none":
        return False
    return trained.form.recolour and (trained.ch_names, trained.inner.ch_names) == (
        spec.ch_names,
        spec.inner.ch_names,
    )


def _usual_covariance(sources: Sequence[Trials]) -> FloatArray:
    """Return the sessions' mean shape at their median size, so that no loud one dominates."""
    means = np.array([covariances(source.X).mean(axis=0) for source in sources])
    traces = np.trace(means, axis1=1, axis2=2)
    return np.median(traces) * (means / traces[:, None, None]).mean(axis=0)
