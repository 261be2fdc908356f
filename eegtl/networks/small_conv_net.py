"""A small network whose batch norms can follow the session."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool1d, avg_pool1d, batch_norm

_N_BINS = 4


class SmallConvNet(nn.Module):
    """Three convolutions over time with batch norm and ReLU, then the mean of four time bins.

    It is a smaller relative of EEGSimpleConv (arXiv 2309.07159), for signals at about 70 Hz.

    Parameters
    ----------
    n_chans, n_outputs, n_times : int
    width : int
        The number of maps in each layer.
    """

    # Stored keys hold this hash of its first code. If its results change, give it a `revision`.
    released_code = "e484145154c2fd60"

    def __init__(self, n_chans: int, n_outputs: int, n_times: int, width: int = 32) -> None:
        super().__init__()
        first = nn.Conv1d(n_chans, width, 15, stride=2, padding=7, bias=False)
        others = (nn.Conv1d(width, width, 7, padding=3, bias=False) for _ in range(2))
        self.convolutions = nn.ModuleList([first, *others])
        self.norms = nn.ModuleList(nn.BatchNorm1d(width) for _ in self.convolutions)
        # As a matrix, since adaptive pooling is neither repeatable nor general on every GPU.
        bins = adaptive_avg_pool1d(torch.eye(math.ceil(n_times / 8)), _N_BINS)
        self.bins: Tensor
        self.register_buffer("bins", bins, persistent=False)
        self.final_layer = nn.Linear(width * _N_BINS, n_outputs)

    def forward(self, X: Tensor, moments: Tensor | None = None, share: float = 0.0) -> Tensor:
        """Return the logits, shape (n_trials, n_outputs).

        Parameters
        ----------
        X : tensor, shape (n_trials, n_chans, n_times)
        moments : tensor, shape (n_layers, 2, width), optional
            Each map's mean and mean square, to normalise by instead of the network's own.
        share : float
            How far `moments` first move, in place, toward those of `X`.
        """
        norm: Any
        for layer, (convolve, norm) in enumerate(zip(self.convolutions, self.norms, strict=True)):
            X = convolve(avg_pool1d(X, 2, ceil_mode=True) if layer else X)
            if moments is None:
                X = norm(X).relu()
                continue
            mean, square = moments[layer].lerp_(torch.stack([X, X * X]).mean(dim=(1, 3)), share)
            X = batch_norm(X, mean, (square - mean**2).relu(), norm.weight, norm.bias).relu()
        return self.final_layer((X @ self.bins).flatten(1))

    def moments(self) -> Tensor:
        """Return the moments of the training data, as `forward` takes them."""
        norms: Any = self.norms
        pairs = [(n.running_mean, n.running_var + n.running_mean**2) for n in norms]
        return torch.stack(list(map(torch.stack, pairs)))
