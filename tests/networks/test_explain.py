"""Saliency and patterns find what was planted."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from eegtl.networks.explain import patterns, saliency
from eegtl.report.scalp import draw_scalp

SFREQ = 64


class LatePower(torch.nn.Module):
    """Decides by the power at one frequency, on the second channel, from 2 s to 3 s."""

    def __init__(self, frequency):
        super().__init__()
        self.wave = torch.exp(2j * torch.pi * frequency * torch.arange(SFREQ) / SFREQ)

    def forward(self, X):
        power = (X[:, 1, 2 * SFREQ : 3 * SFREQ] * self.wave).sum(1).abs().square() / SFREQ
        return torch.stack([power, 1 - power], dim=1)


@pytest.mark.parametrize("frequency", [10, 22])
def test_saliency_is_where_the_network_looks(frequency):
    X = np.random.default_rng(0).standard_normal((40, 3, 4 * SFREQ), dtype=np.float32)
    shares, frequencies, times = saliency(LatePower(frequency), X, SFREQ)
    assert shares.sum() == pytest.approx(1)
    assert frequencies[shares.sum(axis=1).argmax()] == frequency
    patch = shares[np.ix_(abs(frequencies - frequency) <= 3, abs(times - 2.5) <= 0.5)]
    assert patch.size < 0.07 * shares.size
    assert patch.sum() > 0.7  # the network's rectangular window leaks the rest


def test_a_pattern_shows_the_source_and_not_the_channel_that_cancels_noise():
    random = np.random.default_rng(0)
    source, noise = random.standard_normal((2, 2000))
    X = 0.1 * random.standard_normal((2000, 3, 8))
    X[:, 0, 5] += source + noise
    X[:, 1, 5] += noise
    evidence = X[:, 0, 5] - X[:, 1, 5]
    found = patterns(X, np.c_[np.zeros(2000), evidence], evoked=True)
    np.testing.assert_allclose(found[:, 1], [0.5**0.5, 0, 0], atol=0.06)
    np.testing.assert_allclose(found[:, 0], -found[:, 1])


def test_a_pattern_of_power_is_pearsons_correlation_and_no_nan():
    random = np.random.default_rng(0)
    X, logits = random.standard_normal((30, 2, 16)), random.standard_normal((30, 2))
    X[:, 1] = 0
    expected = np.corrcoef(np.log(X[:, 0].var(axis=1)), logits[:, 1] - logits[:, 0])[0, 1]
    np.testing.assert_allclose(patterns(X, logits, evoked=False)[:, 1], [expected, 0], atol=1e-6)


def test_a_scalp_is_red_on_the_side_of_the_positive_channel_or_else_bars():
    head, bars = Figure().subplots(1, 2)
    draw_scalp(head, np.array([1.0, 9, 0, 0, -1]), ["c3", "mine", "Fz", "Pz", "C4"], 1)
    left, right = np.array_split(head.images[0].get_array(), 2, axis=1)
    assert np.nanmean(left) > 0 > np.nanmean(right)
    draw_scalp(bars, np.array([1.0, -2]), ["C3", "$x$"], 2)
    assert [bar.get_height() for bar in bars.patches] == [1, -2]
