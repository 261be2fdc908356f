"""The two ways to a runner: from a spec that can be stored, or around a model that a user built."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mne
import torch
from torch import Tensor, nn

from eegtl.errors import EegtlError
from eegtl.networks.build import (
    build_module,
    cannot_run,
    configuration,
    forget_pool_weights,
    wants_names,
)
from eegtl.networks.fast import FAST_PATHS, FastPath
from eegtl.networks.runner import Head, Runner, evaluating
from eegtl.networks.shaping import add_shaper
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.tensors import with_weights
from eegtl.progress import say_once

__all__ = ["Head", "Network", "NetworkSpec", "Wrapped"]


class Network(Runner):
    """A model of braindecode's or of the user's, built from a spec.

    Attributes
    ----------
    spec : NetworkSpec
    fallback_reason : str or None
        Why the stock forward pass runs although `spec.fast` asks for the fast one.
    """

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__(build_module(spec.inner), spec.name, spec.head)
        self.spec = spec
        self._shaper = add_shaper(self.module, spec, wants_names(type(self.module)))
        self.fallback_reason = None
        if spec.fast:
            self.fallback_reason = _fallback_reason(self.module, spec.name, spec.head)
        _explain_fallback(self.module, self.fallback_reason)
        # Fail now, not in training, on a model that cannot run.
        X = torch.randn(2, spec.n_chans, spec.n_times, generator=torch.Generator().manual_seed(0))
        try:
            logits = self._try_on(X)
        except Exception as error:
            raise cannot_run(spec, error) from error
        if logits.shape != (len(X), spec.n_outputs):
            raise cannot_run(spec, f"two trials give outputs of shape {tuple(logits.shape)}")
        if spec.head and self._last_layer is None:
            raise EegtlError(
                f"model.head={spec.head} does not give the logits of {spec.name} by itself. "
                "Name the last layer, or a list of layers whose answers are averaged."
            )
        self.train()

    def configuration(self) -> dict[str, Any]:
        """Return every option of the model, the constructor's defaults included."""
        return configuration(self.spec)

    @property
    def _path(self) -> FastPath | None:
        if self.fallback_reason or not self.spec.fast:
            return None
        path = FAST_PATHS[self.spec.name]
        return path if self._shaper is None else self._shaper.before(path)

    def _check(self, X: Tensor) -> None:
        if X.shape[1:] != (self.spec.n_chans, self.spec.n_times):
            raise EegtlError(
                f"This {self.spec.name} takes trials of shape (n_trials, {self.spec.n_chans}, "
                f"{self.spec.n_times}), not {tuple(X.shape)}."
            )


class Wrapped(Runner):
    """A model that a user built, and may have changed. `example` is a few of its inputs.

    A fast path calls few of the model's layers. So it stands aside for a model with other layers
    than its constructor made, and while a layer has a hook.
    """

    def __init__(self, module: nn.Module, example: Tensor, fast: bool = True) -> None:
        super().__init__(module, type(module).__name__)
        self.shape = example.shape[1:]
        self.fallback_reason: str | None = "fast=False"
        with torch.random.fork_rng([]):
            logits = self._try_on(example)
            if fast:
                self.fallback_reason = _fallback_reason(module, self.name) or self._change()
                if not self.fallback_reason and not self._agrees(example, logits):
                    self.fallback_reason = f"this {self.name} answers unlike braindecode's"
                _explain_fallback(module, self.fallback_reason)
        forget_pool_weights(module)

    @property
    def _path(self) -> FastPath | None:
        return None if self.fallback_reason else FAST_PATHS[self.name]

    def _path_for(self, X: Tensor) -> FastPath | None:
        if self.fallback_reason or X.shape[1:] != self.shape:
            return None
        for layer in self.module.modules():
            if layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks:
                return None
        return self._path

    def _change(self) -> str | None:
        model: Any = self.module
        with mne.use_log_level("error"):
            as_built = type(model).from_config(model.get_config())
        if _layers(model) != _layers(as_built):
            return f"the layers of this {self.name} were changed"
        if self.shape != (model.n_chans, model.n_times):
            return f"this {self.name} was built for trials of another shape"
        return None

    @torch.no_grad()
    def _agrees(self, example: Tensor, logits: Tensor) -> bool:
        with evaluating(self.module):
            fast = self.infer(example)
        rounding = max(1e-3, 16 * torch.finfo(logits.dtype).eps)
        return torch.allclose(fast.float(), logits.float(), rtol=rounding, atol=rounding)


def restored_network(
    spec: NetworkSpec, weights: Mapping[str, Any], recorded: Mapping[str, Any] | None
) -> Network:
    """Rebuild a network with its `recorded` options, whatever its defaults have become since."""
    now = configuration(spec)
    changed = {k: v for k, v in (recorded or {}).items() if k not in now or now[k] != v}
    spec = replace(spec, options={**spec.options, **changed})
    return with_weights(lambda: Network(spec), {f"module.{k}": v for k, v in weights.items()})


def _is_stock(module: nn.Module) -> bool:
    return type(module).__module__.startswith("braindecode.")


def _fallback_reason(module: nn.Module, name: str, head: str | None = None) -> str | None:
    if name not in FAST_PATHS or not _is_stock(module):
        return f"{name} has no fast path"
    if head not in (None, "final_layer"):
        return f"the fast path of {name} ends before final_layer, not before {head}"
    if options := FAST_PATHS[name].uncovered(module):
        return f"the fast path of {name} does not cover this {' and '.join(options)}"
    return None


def _explain_fallback(module: nn.Module, reason: str | None) -> None:
    if reason and _is_stock(module):
        say_once(f"Using braindecode's own forward pass: {reason}.")


def _layers(module: nn.Module) -> list[tuple[str, str]]:
    # By name, since torch makes a class of its own for each parametrised layer.
    return [(name, type(layer).__name__) for name, layer in module.named_modules()]
