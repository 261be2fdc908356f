"""Bringing trials into a model's `InputForm`, as the first step of the model itself.

The step is a hook and two buffers, so the model's own tensors keep their names, and a decoder
needs to know nothing of it. It computes

    scale(patches(mixing @ X @ resampling))
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eegtl.arrays import FloatArray
from eegtl.data.montage import derivation_matrix
from eegtl.data.signal import resample_trials
from eegtl.errors import EegtlError
from eegtl.networks.fast import FastPath
from eegtl.networks.form import PERCENTILE
from eegtl.networks.spec import NetworkSpec

MIXING = "input_mixing"
_RESAMPLING = "input_resampling"


@dataclass(frozen=True)
class Shaper:
    """A forward pre-hook. With `ch_names`, it also tells the model which channels it gets."""

    n_times: int
    scale: float | str
    ch_names: tuple[str, ...] | None

    def __call__(self, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any]:
        X, *others = args
        if self.ch_names:
            kwargs = {"ch_names": list(self.ch_names), **kwargs}
        return (self.shaped(module, X), *others), kwargs

    def shaped(self, module: nn.Module, X: Tensor) -> Tensor:
        if hasattr(module, MIXING):
            X = module.get_buffer(MIXING) @ X
        if hasattr(module, _RESAMPLING):
            X = X @ module.get_buffer(_RESAMPLING)
        X = X[..., : self.n_times]
        if self.scale == PERCENTILE:
            X = X / (X.abs().float().quantile(0.95, dim=-1, keepdim=True) + 1e-8)
        else:
            X = X / float(self.scale)
        return nn.functional.pad(X, (0, self.n_times - X.shape[-1])).contiguous()

    def before(self, path: FastPath) -> FastPath:
        """Return a fast path that takes this step first, since it calls no hook."""

        def features(model: Any, operations: Any, X: Tensor, *summaries: Tensor) -> Tensor:
            return path.features(model, operations, self.shaped(model, X), *summaries)

        return path._replace(
            features=features,
            summarise=lambda model, X: path.summarise(model, self.shaped(model, X)),
            one_trial=lambda model, X: path.one_trial(model, self.shaped(model, X)),
        )


def add_shaper(module: nn.Module, spec: NetworkSpec, tell_names: bool) -> Shaper | None:
    """Make `module`, which was built for `spec.inner`, take the trials that `spec` describes."""
    if not (spec.input or tell_names):
        return None
    form, inner = spec.form, spec.inner
    if inner.ch_names != spec.ch_names or form.average_reference or form.recolour:
        module.register_buffer(MIXING, torch.tensor(_mixing(spec), dtype=torch.float32))
    mains = tuple(each for each in form.notch if each < min(spec.sfreq, inner.sfreq) / 2)
    if inner.sfreq != spec.sfreq or mains:
        n_resampled = form.resampled(spec.n_times, spec.sfreq)
        matrix = _resampling(spec.n_times, spec.sfreq, n_resampled, inner.sfreq, mains)
        module.register_buffer(_RESAMPLING, torch.tensor(matrix), persistent=False)
    shaper = Shaper(inner.n_times, form.scale, inner.ch_names if tell_names else None)
    module.register_forward_pre_hook(shaper, with_kwargs=True)
    return shaper


def _mixing(spec: NetworkSpec) -> FloatArray:
    """Return the matrix from the data's channels to the model's."""
    try:
        matrix = derivation_matrix(spec.ch_names, spec.inner.ch_names)
    except EegtlError as error:
        raise EegtlError(f"The data cannot give {spec.name} its channels. {error}") from error
    if spec.form.average_reference:
        return matrix - matrix.mean(axis=0)
    return matrix


@lru_cache(maxsize=4)
def _resampling(
    n_times: int, sfreq: float, new_n_times: int, new_sfreq: float, mains: tuple[float, ...]
) -> FloatArray:
    """Return the matrix, shape (n_times, new_n_times), that resamples and removes the mains.

    Both are linear, so applying them to unit impulses gives it.
    """
    matrix = resample_trials(np.eye(n_times), sfreq, new_sfreq, new_n_times)
    if not mains:
        return matrix
    # A notch filter would ring at a trial's ends. Regress out tones whose amplitude may drift.
    phases = 2 * np.pi * np.outer(np.arange(new_n_times) / new_sfreq, mains)
    tones = np.hstack([np.sin(phases), np.cos(phases)])
    drift = np.linspace(-1, 1, new_n_times)[:, None]
    hum = np.hstack([tones, tones * drift, tones * drift**2])
    return (matrix - matrix @ hum @ np.linalg.pinv(hum)).astype(np.float32)
