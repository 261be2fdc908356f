"""Which trials validate, and which share a batch."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from eegtl.arrays import IntArray

# Fewer trials of a domain say little about its distribution.
_FEWEST_OF_A_DOMAIN = 8


def draw_validation(y: IntArray, share: float, seed: int, allowed: np.ndarray | None) -> np.ndarray:
    """Return a mask of the same share of each class, drawn from the `allowed` trials."""
    random = np.random.default_rng(seed)
    held_out = np.zeros(len(y), dtype=bool)
    for label in np.unique(y):
        candidates = np.flatnonzero((y == label) & (True if allowed is None else allowed))
        count = min(round(share * len(candidates)), max(len(candidates) - 1, 0))
        held_out[random.permutation(candidates)[:count]] = True
    return held_out


def balanced_batches(
    domains: IntArray, batch_size: int, count: int, random: np.random.Generator
) -> list[IntArray]:
    """Return `count` batches of rows, each with equally many of a few domains.

    A batch holds all domains if that leaves eight trials for each. Otherwise the domains take
    turns. A domain repeats a trial only after it has given all the others.
    """
    names = np.unique(domains)
    n_present = min(len(names), max(2, batch_size // _FEWEST_OF_A_DOMAIN))
    n_each = max(1, batch_size // n_present)
    queues = [_endless(np.flatnonzero(domains == name), random) for name in names]
    n_turns = np.zeros(len(names))
    batches = []
    for _ in range(count):
        # Those with the fewest turns so far; chance decides among equals.
        present = np.argsort(n_turns + random.random(len(names)))[:n_present]
        n_turns[present] += 1
        batches.append(np.array([row for each in present for row in islice(queues[each], n_each)]))
    return batches


def _endless(rows: IntArray, random: np.random.Generator) -> Iterator[int]:
    while True:
        yield from random.permutation(rows)
