"""The order of a session's classes: whether it is mixed, and how to mix it."""

from math import comb, factorial, prod

import numpy as np

from eegtl.arrays import IntArray

# Blocks of four trials of two classes have half the changes of class that a random order has.
_FEW_CHANGES = 0.3
_UNLIKELY_ONE_IN = 300
# A class that keeps to one end correlates with the position; sorted halves reach 0.87.
_STRONG_TREND = 0.6
_SURE_TREND = 3.7  # standard errors
# A session may open with a few trials of one class, such as rest.
_FEWEST_FOR_TREND = 12


def follows_class(labels: IntArray) -> bool:
    """Tell whether the classes come in long blocks, or one keeps to an end of the session."""
    return _has_long_blocks(labels) or _has_trend(labels)


def interleaved(labels: IntArray, name: str) -> IntArray:
    """Return an order in which any stretch holds the classes in proportion, each in its own order.

    Within each round, the classes come in a random order that only the session's `name` decides.
    """
    random = np.random.default_rng(list(name.encode()))
    position = np.empty(len(labels))
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        position[members] = (np.arange(len(members)) + random.random(len(members))) / len(members)
    return np.argsort(position)


def _has_long_blocks(labels: IntArray) -> bool:
    """The runs test of Wald and Wolfowitz, with a bound on its p-value that needs no large n."""
    counts = np.unique(labels, return_counts=True)[1]
    n, n_classes = len(labels), len(counts)
    changes = int(np.count_nonzero(np.diff(labels)))
    fewest, expected = n_classes - 1, n - np.sum(counts**2) / n
    if n_classes < 2 or changes - fewest > _FEW_CHANGES * (expected - fewest):
        return False
    all_orders = factorial(n) // prod(map(factorial, counts.tolist()))
    # Choose where the class changes, the first class, and the new class at each change.
    orders_like_this = comb(n - 1, changes) * n_classes * (n_classes - 1) ** changes
    if changes == fewest:
        orders_like_this = factorial(n_classes)
    return _UNLIKELY_ONE_IN * orders_like_this < all_orders


def _has_trend(labels: IntArray) -> bool:
    n = len(labels)
    for label, count in zip(*np.unique(labels, return_counts=True), strict=True):
        if min(count, n - count) >= _FEWEST_FOR_TREND:
            trend = abs(np.corrcoef(labels == label, np.arange(n))[0, 1])
            if trend > max(_STRONG_TREND, _SURE_TREND / np.sqrt(n - 1)):
                return True
    return False
