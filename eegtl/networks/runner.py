"""Running a torch model: on its fast path where it has one, and with its features at hand."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from eegtl.errors import EegtlError, check_choice
from eegtl.networks.fast import FastPath, infers_on_kernels, operations
from eegtl.networks.fast.front_ends import with_front_end
from eegtl.networks.fast.layers import full_precision, uses_batch_statistics
from eegtl.progress import say_once

_VALUES_AT_ONCE = 2**21  # of input; bounds the temporaries wherever trials are independent

# Each call of a watched layer, with its inputs.
Calls = list[tuple[nn.Module, tuple[Any, ...]]]


class Head(nn.Module):
    """A model's last layer, sharing its parameters: features in, logits out.

    Of a list of layers, such as ATCNet's, each gets its own `features[:, i]`, and the answer is
    their mean.
    """

    def __init__(self, final_layer: nn.Module, dense: bool = False) -> None:
        super().__init__()
        self.dense = dense
        self.final_layer = final_layer

    def forward(self, features: Tensor) -> Tensor:
        if isinstance(self.final_layer, nn.ModuleList):
            pairs = zip(self.final_layer, features.unbind(dim=1), strict=True)
            return torch.stack([_one_per_trial(layer(own)) for layer, own in pairs]).mean(dim=0)
        conv = getattr(self.final_layer, "conv_classifier", None)
        if self.dense and conv is not None and conv.weight.shape[1:] == features.shape[1:]:
            # A kernel that spans its whole input is a dense layer, which runs much faster.
            return nn.functional.linear(features.flatten(1), conv.weight.flatten(1), conv.bias)
        return _one_per_trial(self.final_layer(features))


class Runner(nn.Module):
    """Any model that returns logits, behind one interface.

    Attributes
    ----------
    module : torch.nn.Module
        The plain model. It holds every parameter and buffer.
    name : str
        What messages call it.
    """

    def __init__(self, module: nn.Module, name: str, head: str | None = None) -> None:
        super().__init__()
        self.module = module
        self.name = name
        if head is not None:
            layers = [layer for layer, _ in module.named_modules() if layer]
            check_choice(f"layer of {name} for model.head", head, layers[::-1])
        self._named_head = head
        self._last_layer: str | None = None

    def prepare(self, X: Tensor) -> tuple[Tensor, ...]:
        """Return `X`, and what the fast path would otherwise compute from it in every epoch.

        Each tensor has one row per trial. Compute them again whenever `X` changes.

        Parameters
        ----------
        X : tensor, shape (n_trials, n_chans, n_times)
        """
        self._check(X)
        path = self._path_for(X)
        if path is None:
            return (X,)
        chunks = X.split(_trials_at_once(X)) if len(X) else [X.new_zeros(1, *X.shape[1:])]
        with full_precision(X):
            summaries = [path.summarise(self.module, chunk) for chunk in chunks]
        return X, *(_joined(parts)[: len(X)] for parts in zip(*summaries, strict=True))

    def forward(self, *prepared: Tensor) -> Tensor:
        """Return the logits, shape (n_trials, n_outputs), of raw or of prepared trials."""
        X, *summaries = prepared
        if self._path_for(X) is None:
            return _one_per_trial(self.module(X))
        return self.outputs(X, *summaries)[0]

    def outputs(self, X: Tensor, *summaries: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the logits, and the features of the same pass if there is a last layer."""
        return self._outputs((X, *summaries), compiled=True)

    def infer(self, X: Tensor) -> Tensor:
        """Return the logits of any number of raw trials, in whichever mode the layers are."""
        self._check(X)
        path = self._path_for(X)
        if path is None:
            return self(X)
        if path.front_end:
            return self._outputs((X,), infers_on_kernels(X))[0]
        return self.head(self.features(X))

    def features(self, X: Tensor) -> Tensor:
        """Return the last layer's input for raw trials: ``head(features(X))`` is ``infer(X)``."""
        self._check(X)
        path = self._path_for(X)
        if path is None or path.front_end:
            features = self._outputs((X,), infers_on_kernels(X))[1]
            if features is None:
                raise self.no_features()
            return features
        features = path.one_trial(self.module, X)
        if features is None:
            features = self._run(path, (X,), infers_on_kernels(X))
        return features

    @property
    def head(self) -> Head:
        """The last layer."""
        if self._last_layer is None:
            raise self.no_features()
        return Head(self.module.get_submodule(self._last_layer), dense=self._path is not None)

    @property
    def head_name(self) -> str:
        """The last layer's name in the model; failing that, the one that braindecode gives it."""
        return self._last_layer or "final_layer"

    def no_features(self) -> EegtlError:
        return EegtlError(
            f"{self.name} does not end in a single last layer, so it has no features to "
            "fine-tune or to learn on. Name its last layer, as in model.head=final_layer, or "
            "choose another pipeline."
        )

    @property
    def _path(self) -> FastPath | None:
        """The model's fast path, if it is in use."""
        return None

    def _path_for(self, X: Tensor) -> FastPath | None:
        return self._path

    def _check(self, X: Tensor) -> None:
        """Raise if the model cannot take these trials."""

    def _chunks(self, *tensors: Tensor) -> list[tuple[Tensor, ...]]:
        """Split a large batch, unless a batch norm needs to see all of it."""
        size = _trials_at_once(tensors[0])
        norms = (layer for layer in self.modules() if isinstance(layer, nn.BatchNorm2d))
        if len(tensors[0]) <= size or any(map(uses_batch_statistics, norms)):
            return [tensors]
        return list(zip(*(tensor.split(size) for tensor in tensors), strict=True))

    def _outputs(
        self, prepared: tuple[Tensor, ...], compiled: bool
    ) -> tuple[Tensor, Tensor | None]:
        X, model = prepared[0], self.module
        path = self._path_for(X)
        if path is not None:
            run = partial(self._run, path, prepared, compiled)
            if path.front_end is None:
                features = run()
                return self.head(features), features
            model = with_front_end(model, path.front_end, run)
        if self._last_layer is None:
            return _one_per_trial(model(X)), None
        layer = self.head.final_layer
        logits, calls = _watched_pass(model, X, _members(layer))
        return logits, _features(layer, calls)

    def _run(self, path: FastPath, prepared: tuple[Tensor, ...], compiled: bool) -> Tensor:
        features = []
        with nullcontext() if path.allows_autocast else full_precision(prepared[0]):
            for chunk in self._chunks(*prepared):
                features.append(path.features(self.module, operations(chunk[0], compiled), *chunk))
        return _joined(features)

    @torch.no_grad()
    def _try_on(self, X: Tensor) -> Tensor:
        """Return the stock logits of a few trials, and note the last layer if there is one."""
        names = {layer: name for name, layer in self.module.named_modules() if name}
        # braindecode names it. In other models it is the last one to run that has weights.
        watched = [layer for layer, name in names.items() if name == "final_layer"]
        named = self.module.get_submodule(self._named_head) if self._named_head else None
        if named is not None:
            watched = _members(named)
        elif not watched:
            watched = [layer for layer in names if list(layer.parameters(recurse=False))]
        with evaluating(self.module):
            logits, calls = _watched_pass(self.module, X, watched)
            if calls:
                last = calls[-1][0] if named is None else named
                if _gives_the_logits(last, calls, logits):
                    self._last_layer = names[last]
        sums = logits.sum(dim=-1)
        if logits.min() >= 0 and torch.allclose(sums, torch.ones_like(sums)):
            say_once(f"{self.name} seems to end in a softmax: return logits.", logging.WARNING)
        return logits


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module into evaluation mode, and afterwards each layer back into its own mode."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


def _watched_pass(model: nn.Module, X: Tensor, watched: list[nn.Module]) -> tuple[Tensor, Calls]:
    """Return the model's logits, and each call of a watched layer with its inputs."""
    calls: Calls = []
    with ExitStack() as hooks:
        for layer in watched:
            hooks.enter_context(layer.register_forward_pre_hook(lambda *call: calls.append(call)))
        return _one_per_trial(model(X)), calls


def _members(layer: nn.Module) -> list[nn.Module]:
    return list(layer) if isinstance(layer, nn.ModuleList) else [layer]


def _features(layer: nn.Module, calls: Calls) -> Tensor:
    """Return what went into the last layer, as its `Head` takes it."""
    inputs = dict(calls)
    if isinstance(layer, nn.ModuleList):
        return torch.stack([inputs[member][0] for member in layer], dim=1)
    return inputs[layer][0]


def _gives_the_logits(layer: nn.Module, calls: Calls, logits: Tensor) -> bool:
    """Whether the layer ran once, and by itself makes the model's answer."""
    for member in _members(layer):
        inputs = [given for called, given in calls if called is member]
        if len(inputs) != 1 or len(inputs[0]) != 1:
            return False
    try:
        alone = Head(layer)(_features(layer, calls))
    except RuntimeError:  # a list of layers that differ in their shapes
        return False
    if alone.shape != logits.shape:
        return False
    return torch.allclose(alone.log_softmax(dim=-1), logits.log_softmax(dim=-1), atol=1e-6)


def _trials_at_once(X: Tensor) -> int:
    # In whole groups of the kernels' lanes.
    return 16 * max(1, _VALUES_AT_ONCE // (16 * X.shape[1] * X.shape[2]))


def _joined(chunks: Sequence[Tensor]) -> Tensor:
    return torch.cat([*chunks]) if len(chunks) > 1 else chunks[0]


def _one_per_trial(logits: Tensor) -> Tensor:
    """Average over time where a short last kernel gives several predictions per trial."""
    return logits.flatten(2).mean(2) if logits.ndim > 2 else logits
