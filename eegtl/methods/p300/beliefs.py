"""Which of some unlabelled flashes were targets, and how well the scores bear that out."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit, logsumexp, softmax

from eegtl.arrays import FloatArray

# Hesitant labels leave part of the response in the noise covariance, and LDA then suppresses it.
_SHARPENING = 1.5


def single_flash_beliefs(evidence: FloatArray, share: float) -> tuple[FloatArray, FloatArray]:
    """Judge flashes of which each is a target with the probability `share`.

    Parameters
    ----------
    evidence : array, shape (n_delays, n_flashes)
        The log likelihood ratio of target to non-target.

    Returns
    -------
    beliefs : array, shape (n_delays, n_flashes)
        Each flash's chance of being a target.
    log_likelihoods : array, shape (n_delays,)
        Of all the flashes, against there being no target among them.
    """
    log_odds = evidence + logit(share)
    log_likelihoods = np.log(1 - share) + np.logaddexp(0, log_odds)
    return expit(_SHARPENING * log_odds), log_likelihoods.sum(axis=1)


def row_and_column_beliefs(
    evidence: FloatArray, stimuli: Sequence[int], grid: tuple[str, ...]
) -> tuple[FloatArray, FloatArray]:
    """As `single_flash_beliefs`, given that the targets are one row and one column."""
    index = np.array(stimuli) - 1
    n_stimuli = max(len(grid) + max(map(len, grid)), index.max() + 1)
    totals = evidence @ np.eye(n_stimuli)[index]
    rows, columns = np.split(totals, [len(grid)], axis=1)
    beliefs = np.hstack([softmax(rows, axis=1), softmax(columns, axis=1)])
    n_symbols = rows.shape[1] * columns.shape[1]
    log_likelihoods = logsumexp(rows, axis=1) + logsumexp(columns, axis=1) - np.log(n_symbols)
    return beliefs[:, index], log_likelihoods


def allowing_for_inattention(
    beliefs: FloatArray, log_likelihoods: FloatArray, attention: float
) -> tuple[FloatArray, FloatArray]:
    """Revise the two for a person who attends to a block only with the probability `attention`.

    The likelihood L becomes a L + (1 - a), and a belief keeps the share a L / (a L + 1 - a).
    """
    if attention == 1:
        return beliefs, log_likelihoods
    attending = np.log(attention) + log_likelihoods
    either = np.logaddexp(attending, np.log(1 - attention))
    return beliefs * np.exp(attending - either)[:, None], either
