"""The usual mistakes in a network of one's own, found on noise before it trains."""

import logging
from typing import Any

import torch
from torch import Tensor, nn

from eegtl.errors import EegtlError
from eegtl.networks.build import build_module, cannot_run, network_class
from eegtl.networks.spec import NetworkSpec
from eegtl.progress import say_once

_N_TRIALS = 5
# Of the largest logit. A batch of another size is rounded otherwise, and one of the same is not.
_SAME_BATCH_SIZE, _OTHER_BATCH_SIZE = 1e-5, 1e-2


def check_own_network(spec: NetworkSpec) -> None:
    """Raise unless a user's network gives each trial its own logits, and always the same."""
    if network_class(spec.name).__module__.startswith(("braindecode.", "eegtl.")):
        return
    with torch.random.fork_rng([]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        module = build_module(spec).eval()
        # Of unequal sizes, so that a statistic of the batch shows.
        sizes = torch.linspace(0.5, 2, _N_TRIALS).view(-1, 1, 1)
        X, others = sizes * torch.randn(2, _N_TRIALS, spec.n_chans, spec.n_times)
        _check_batch(module, X, spec)
        for weights in module.parameters():
            is_ordinary = weights.is_floating_point() and not nn.parameter.is_lazy(weights)
            if is_ordinary and not weights.any():
                weights.normal_(std=0.1)  # a layer that starts at zero would hide those before it
        _check_repeatable(module, X, spec)
        _check_trials_apart(module, X, others, spec)
    _warn_of_hidden_layers(module, spec)


def _check_batch(module: nn.Module, X: Tensor, spec: NetworkSpec) -> None:
    try:
        logits = module(X)
    except Exception as error:  # torch refuses a shape with every kind of exception
        raise EegtlError(f"{cannot_run(spec, error)}. {_advice_on_axes(module, X)}") from error
    if not isinstance(logits, Tensor):
        raise EegtlError(
            f"{spec.name}: forward must return the logits alone, a tensor of shape (trials, "
            f"n_outputs), and returns a {type(logits).__name__}. eegtl finds the features itself."
        )
    if logits.shape[:2] != (len(X), spec.n_outputs):
        raise EegtlError(
            f"{spec.name}: forward must return the shape (trials, n_outputs), here ({len(X)}, "
            f"{spec.n_outputs}), and returns {tuple(logits.shape)}. Each class has its own logit, "
            "also where there are two."
        )


def _advice_on_axes(module: nn.Module, X: Tensor) -> str:
    layouts = {
        "x.unsqueeze(1)": X.unsqueeze(1),
        "x.transpose(1, 2)": X.transpose(1, 2),
        "x.unsqueeze(-1)": X.unsqueeze(-1),
        "x.transpose(1, 2).unsqueeze(1)": X.transpose(1, 2).unsqueeze(1),
        "x.flatten(1)": X.flatten(1),
    }
    given = "forward gets float32 of shape (trials, channels, times)"
    for change, changed in layouts.items():
        if _attempt(module, changed) is not None:
            return f"{given}: start it with x = {change}."
    return f"{given}."


def _check_repeatable(module: nn.Module, X: Tensor, spec: NetworkSpec) -> None:
    first = module(X)
    # Several times, as a rare event need not come in the second pass.
    if all(_agree(module(X), first, _SAME_BATCH_SIZE) for _ in range(3)):
        return
    raise EegtlError(
        f"{spec.name} is random in eval mode, or keeps a state: it answers differently for the "
        "same trials. Use nn.Dropout, or give F.dropout training=self.training; add noise only "
        "if self.training; and make all layers in the constructor."
    )


def _check_trials_apart(module: nn.Module, X: Tensor, others: Tensor, spec: NetworkSpec) -> None:
    together = module(X)
    for trial in (0, _N_TRIALS - 1):
        among_others = others.clone()
        among_others[trial] = X[trial]
        if not _agree(module(among_others)[trial], together[trial], _SAME_BATCH_SIZE):
            raise _mixes_trials(module, spec)
    alone = _attempt(module, X[-1:])
    if not isinstance(alone, Tensor) or alone.shape != together[-1:].shape:
        raise EegtlError(
            f"{spec.name} works on a batch, and not on a single trial. A bare squeeze() drops the "
            "axis of trials then: name the axis, as in squeeze(-1), or use flatten(1)."
        )
    if not _agree(alone, together[-1:], _OTHER_BATCH_SIZE):
        raise _mixes_trials(module, spec)


def _mixes_trials(module: nn.Module, spec: NetworkSpec) -> EegtlError:
    advice = (
        "Look for a mean, softmax, reshape or batch norm over axis 0, and for a recurrent or "
        "attention layer without batch_first=True."
    )
    for name, layer in module.named_modules():
        if getattr(layer, "batch_first", None) is False:
            advice = f"Its {type(layer).__name__} {name!r} may lack batch_first=True."
    return EegtlError(
        f"{spec.name} mixes the trials of a batch: its answer for one depends on the others, so "
        f"its score would not hold for single trials. {advice}"
    )


def _warn_of_hidden_layers(module: nn.Module, spec: NetworkSpec) -> None:
    known = set(module.parameters())
    for layer in module.modules():
        for name, value in vars(layer).items():
            held = value.values() if isinstance(value, dict) else value
            if name == "_modules" or not isinstance(value, list | tuple | dict):
                continue
            if any(isinstance(each, nn.Module) and {*each.parameters()} - known for each in held):
                say_once(
                    f"{spec.name} keeps layers in the plain {type(value).__name__} {name!r}, so "
                    "they are neither trained nor saved. Use nn.ModuleList or nn.ModuleDict.",
                    logging.WARNING,
                )


def _attempt(module: nn.Module, X: Tensor) -> Any:
    try:
        return module(X)
    except Exception:
        return None


def _agree(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    allowed = tolerance * float(expected.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, expected, rtol=0, atol=allowed + 1e-7, equal_nan=True)
