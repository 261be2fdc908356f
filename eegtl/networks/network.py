"""A torch model behind one interface, on its fast path where it has one."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from eegtl.errors import EegtlError
from eegtl.networks.build import build_module, cannot_run, configuration
from eegtl.networks.fast import FAST_PATHS, FastPath, operations
from eegtl.networks.fast.layers import full_precision, uses_batch_statistics
from eegtl.networks.spec import NetworkSpec
from eegtl.networks.tensors import with_weights
from eegtl.progress import say_once

__all__ = ["Network", "NetworkSpec"]

_VALUES_AT_ONCE = 2**21  # of input; bounds the temporaries wherever trials are independent
_FEWEST_FOR_KERNELS = 8  # raw trials; fewer leave most of the kernels' lanes idle


class Head(nn.Module):
    """A model's last layer, sharing its parameters: features in, logits out."""

    def __init__(self, final_layer: nn.Module, dense: bool = False) -> None:
        super().__init__()
        self.dense = dense
        self.final_layer = final_layer

    def forward(self, features: Tensor) -> Tensor:
        conv = getattr(self.final_layer, "conv_classifier", None)
        if self.dense and conv is not None and conv.weight.shape[1:] == features.shape[1:]:
            # A kernel that spans its whole input is a dense layer, which runs much faster.
            return nn.functional.linear(features.flatten(1), conv.weight.flatten(1), conv.bias)
        return _one_per_trial(self.final_layer(features))


class Network(nn.Module):
    """A model of braindecode's or of the user's, built from a spec.

    Attributes
    ----------
    spec : NetworkSpec
    module : torch.nn.Module
        The plain model. It holds every parameter and buffer.
    fallback_reason : str or None
        Why the stock forward pass runs although `spec.fast` asks for the fast one.
    """

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        self.spec = spec
        self.module = build_module(spec)
        self.fallback_reason = self._find_fallback_reason() if spec.fast else None
        if self.fallback_reason and type(self.module).__module__.startswith("braindecode."):
            say_once(f"Using braindecode's own forward pass: {self.fallback_reason}.")
        self._last_layer = self._try_stock_pass()

    def configuration(self) -> dict[str, Any]:
        """Return every option of the model, the constructor's defaults included."""
        return configuration(self.spec)

    def prepare(self, X: Tensor) -> tuple[Tensor, ...]:
        """Return what `forward` needs of the trials: tensors with one row per trial.

        They depend on `X` alone, so compute them once, and again whenever `X` changes.

        Parameters
        ----------
        X : tensor, shape (n_trials, n_chans, n_times)
        """
        self._check(X)
        if self._path is None:
            return (X,)
        chunks = X.split(self._trials_at_once) if len(X) else [X.new_zeros(1, *X.shape[1:])]
        with full_precision(X):
            summaries = [self._path.summarise(self.module, chunk) for chunk in chunks]
        return X, *(_joined(parts)[: len(X)] for parts in zip(*summaries, strict=True))

    def forward(self, *prepared: Tensor) -> Tensor:
        """Return the logits, shape (n_trials, n_outputs), of prepared trials."""
        if (path := self._path) is None:
            return _one_per_trial(self.module(*prepared))
        return self.head(self._run(path, prepared, compiled=True))

    def infer(self, X: Tensor) -> Tensor:
        """Return the logits of raw trials, in whichever mode the layers are."""
        return self(*self.prepare(X)) if self._path is None else self.head(self.features(X))

    def features(self, X: Tensor) -> Tensor:
        """Return the last layer's input for raw trials: ``head(features(X))`` is ``infer(X)``."""
        self._check(X)
        if (path := self._path) is None:
            return self._stock_pass(X, [self.head.final_layer])[1][-1][1][0]
        if (features := path.one_trial(self.module, X)) is not None:
            return features
        return self._run(path, (X,), compiled=len(X) >= _FEWEST_FOR_KERNELS)

    @property
    def head(self) -> Head:
        """The last layer."""
        if self._last_layer is None:
            raise EegtlError(
                f"{self.spec.name} does not end in a single last layer, so it has no features to "
                "fine-tune on. Choose another model or another pipeline."
            )
        return Head(self.module.get_submodule(self._last_layer), dense=self._path is not None)

    @property
    def _path(self) -> FastPath | None:
        return FAST_PATHS[self.spec.name] if self.spec.fast and not self.fallback_reason else None

    @property
    def _trials_at_once(self) -> int:
        # In whole groups of the kernels' lanes.
        return 16 * max(1, _VALUES_AT_ONCE // (16 * self.spec.n_chans * self.spec.n_times))

    def _chunks(self, *tensors: Tensor) -> list[tuple[Tensor, ...]]:
        """Split a large batch, unless a batch norm needs to see all of it."""
        norms = (layer for layer in self.modules() if isinstance(layer, nn.BatchNorm2d))
        if len(tensors[0]) <= self._trials_at_once or any(map(uses_batch_statistics, norms)):
            return [tensors]
        return list(zip(*(tensor.split(self._trials_at_once) for tensor in tensors), strict=True))

    def _run(self, path: FastPath, prepared: tuple[Tensor, ...], compiled: bool) -> Tensor:
        with nullcontext() if path.allows_autocast else full_precision(prepared[0]):
            return _joined(
                [
                    path.features(self.module, operations(chunk[0], compiled), *chunk)
                    for chunk in self._chunks(*prepared)
                ]
            )

    def _find_fallback_reason(self) -> str | None:
        name = self.spec.name
        if name not in FAST_PATHS:
            return f"{name} has no fast path"
        if options := FAST_PATHS[name].uncovered(self.module):
            return f"the fast path of {name} does not cover this {' and '.join(options)}"
        return None

    def _check(self, X: Tensor) -> None:
        if X.shape[1:] != (self.spec.n_chans, self.spec.n_times):
            raise EegtlError(
                f"This {self.spec.name} takes trials of shape (n_trials, {self.spec.n_chans}, "
                f"{self.spec.n_times}), not {tuple(X.shape)}."
            )

    def _stock_pass(
        self, X: Tensor, watched: list[nn.Module]
    ) -> tuple[Tensor, list[tuple[nn.Module, tuple[Any, ...]]]]:
        """Return the stock logits, and each call of a watched layer with its inputs."""
        calls: list[tuple[nn.Module, tuple[Any, ...]]] = []
        with ExitStack() as hooks:
            for layer in watched:
                hooks.enter_context(
                    layer.register_forward_pre_hook(lambda *call: calls.append(call))
                )
            return _one_per_trial(self.module(X)), calls

    @torch.no_grad()
    def _try_stock_pass(self) -> str | None:
        """Fail now, not in training, on a model that cannot run; name its last layer, if usable."""
        spec = self.spec
        X = torch.randn(2, spec.n_chans, spec.n_times, generator=torch.Generator().manual_seed(0))
        names = {layer: name for name, layer in self.module.named_modules() if name}
        # braindecode names it. In other models it is the last one to run that has weights.
        watched = [layer for layer, name in names.items() if name == "final_layer"] or [
            layer for layer in names if list(layer.parameters(recurse=False))
        ]
        self.eval()
        try:
            logits, calls = self._stock_pass(X, watched)
        except Exception as error:
            raise cannot_run(spec, error) from error
        if logits.shape != (len(X), spec.n_outputs):
            raise cannot_run(spec, f"two trials give outputs of shape {tuple(logits.shape)}")
        if logits.min() >= 0 and torch.allclose(logits.sum(dim=1), torch.ones(len(X))):
            say_once(f"{spec.name} seems to end in a softmax: return logits.", logging.WARNING)
        usable = False
        if calls and len(calls[-1][1]) == 1 and [c[0] for c in calls].count(calls[-1][0]) == 1:
            alone = Head(calls[-1][0])(*calls[-1][1])
            usable = alone.shape == logits.shape and torch.allclose(
                alone.log_softmax(dim=1), logits.log_softmax(dim=1), atol=1e-6
            )
        self.train()
        return names[calls[-1][0]] if usable else None


def restored_network(
    spec: NetworkSpec, weights: Mapping[str, Any], recorded: Mapping[str, Any] | None
) -> Network:
    """Rebuild a network with its `recorded` options, whatever its defaults have become since."""
    now = configuration(spec)
    changed = {k: v for k, v in (recorded or {}).items() if k not in now or now[k] != v}
    spec = replace(spec, options={**spec.options, **changed})
    return with_weights(lambda: Network(spec), {f"module.{k}": v for k, v in weights.items()})


def _joined(chunks: Sequence[Tensor]) -> Tensor:
    return torch.cat([*chunks]) if len(chunks) > 1 else chunks[0]


def _one_per_trial(logits: Tensor) -> Tensor:
    """Average over time where a short last kernel gives several predictions per trial."""
    return logits.flatten(2).mean(2) if logits.ndim > 2 else logits
