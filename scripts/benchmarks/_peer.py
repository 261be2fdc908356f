"""The peer: one leave-one-subject-out fold in plain braindecode and NumPy, with nothing of eegtl.

Usage: _peer.py DATA.npz MODEL DEVICE EPOCHS RESULT.json ALIGNMENT [ALIGNMENT ...]
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import mne
    from braindecode import EEGClassifier, models
    from skorch.callbacks import LRScheduler
    from skorch.dataset import ValidSplit

BLOCK = 24
# As in the presets of `model=`.
OPTIONS = {name: {"drop_prob": 0.25} for name in ("EEGNet", "ShallowFBCSPNet", "Deep4Net")}


def stock_model(name: str, n_chans: int, n_times: int) -> Any:
    with mne.use_log_level("error"):
        shape = {"n_chans": n_chans, "n_times": n_times, "n_outputs": 2}
        return getattr(models, name)(**shape, **OPTIONS.get(name, {}))


def euclidean_alignment(X: np.ndarray) -> np.ndarray:
    aligned = np.empty_like(X)
    for start in range(0, len(X), BLOCK):
        block = X[start : start + BLOCK]
        values, vectors = np.linalg.eigh((block @ block.swapaxes(1, 2)).mean(0) / X.shape[2])
        aligned[start : start + BLOCK] = (vectors / np.sqrt(values)) @ vectors.T @ block
    return aligned


def train_and_test(
    X: np.ndarray, y: np.ndarray, name: str, device: str, epochs: int
) -> list[float]:
    """Hold out the first subject of (subjects, trials, channels, times); return epoch times."""
    classifier = EEGClassifier(
        stock_model(name, *X.shape[2:]),
        optimizer=torch.optim.AdamW,
        optimizer__weight_decay=1e-5,
        lr=1e-3,
        batch_size=64,
        max_epochs=epochs,
        train_split=ValidSplit(0.2, stratified=True, random_state=0),
        callbacks=[LRScheduler("CosineAnnealingLR", T_max=epochs)],
        device=device,
        verbose=0,
    )
    classifier.fit(X[1:].reshape(-1, *X.shape[2:]), y[1:].ravel())
    classifier.predict_proba(X[0, BLOCK:])
    return classifier.history[:, "dur"]


def main(data: str, name: str, device: str, epochs: str, result: str, *alignments: str) -> None:
    with np.load(data) as arrays:
        X, y = arrays["X"], arrays["y"]
    if epochs == "1":  # a lone epoch must not pay for torch's first calls
        batch = torch.tensor(X.reshape(-1, *X.shape[2:])[:64], device=device)
        stock_model(name, *X.shape[2:]).to(device)(batch).sum().backward()
    started, epoch_seconds = time.perf_counter(), []
    for alignment in alignments:
        trials = X
        if alignment == "ea":
            trials = euclidean_alignment(X.reshape(-1, *X.shape[2:])).reshape(X.shape)
        epoch_seconds += train_and_test(trials, y, name, device, int(epochs))
    times = {"fold": time.perf_counter() - started, "epochs": epoch_seconds}
    Path(result).write_text(json.dumps(times))


if __name__ == "__main__":
    main(*sys.argv[1:])
