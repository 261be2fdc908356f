"""What a decoder keeps in order to notice that the code behind it has changed.

A decoder holds weights and arrays, and runs them through whatever code has its classes' names.
"""

import sys
import warnings
from typing import Any

import numpy as np

from eegtl import __version__
from eegtl.fingerprint import definition_digest

# Of the trials of noise: from aligned signal up to raw microvolts.
_SCALES = np.array([0.5, 1.0, 10.0, 100.0])
_TOLERANCE = 2e-3  # of a trial's largest logit; another processor rounds otherwise
# Bytecode can be compared only within one version of Python, and of our base classes.
_VERSIONS = f"Python {sys.version_info.major}.{sys.version_info.minor}, eegtl {__version__}"


def witness(kind: str, value: Any) -> dict[str, Any]:
    """Return a network's answers to noise, or the hash of another class of the user's."""
    if kind == "network":
        return {"answers": _answers(value).tolist()}
    code = definition_digest(type(value))
    return {} if code is None else {"code": {_VERSIONS: code}}


def warn_if_changed(node: dict[str, Any], restored: Any) -> None:
    """Compare a restored object with the witness in its entry, if that has one."""
    if "answers" in node:
        before = np.array(node["answers"])
        allowed = _TOLERANCE * (1 + np.abs(before).max(axis=1, keepdims=True))
        if (np.abs(_answers(restored) - before) > allowed).any():
            warnings.warn(
                f"The network {restored.spec.name} no longer answers as it did when the decoder "
                "was saved: its code, or a library, has changed. Restore that, or fit it again.",
                stacklevel=2,
            )
    code = node.get("code", {}).get(_VERSIONS)
    if code is not None and code != definition_digest(type(restored)):
        warnings.warn(
            f"The code of {type(restored).__name__} has changed since the decoder was saved, so "
            "its answers may differ. Restore that code, or fit it again.",
            stacklevel=2,
        )


def _answers(network: Any) -> np.ndarray:
    from eegtl.networks.runner import evaluating
    from eegtl.networks.tensors import in_batches

    # The legacy generator, as NumPy promises that its stream never changes.
    spec = network.spec
    noise = np.random.RandomState(0).randn(len(_SCALES), spec.n_chans, spec.n_times)
    with evaluating(network.module):
        logits = in_batches(network.module, noise * _SCALES[:, None, None])
    return np.nan_to_num(logits.reshape(len(noise), -1)[:, :64]).astype(np.float64)
