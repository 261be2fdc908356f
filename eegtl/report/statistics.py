"""Tests of the differences between pipelines, and measures of transfer and convergence."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import stats

from eegtl.arrays import FloatArray
from eegtl.report.scores import GAIN, describe

ALPHA = 0.05
# Differences are rounded to this many decimals, so that equal ones tie despite rounding errors.
_DECIMALS = 12
_MOST_EXACT = 13
_PERMUTATIONS = 10_000


def significance_matrix(scores: Mapping[str, pd.DataFrame]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return p-values and effects for "the row's pipeline beats the column's".

    The test is the one-tailed paired permutation test: exact up to 13 subjects, and from 10,000
    seeded permutations beyond. Datasets are combined by Stouffer's method. This is MOABB's
    meta-analysis, and is tested against it; importing MOABB would cost every report seconds.

    Parameters
    ----------
    scores : mapping
        For each dataset, a table of subjects by the same pipelines, without gaps.

    Returns
    -------
    p, effect : DataFrame, shape (n_pipelines, n_pipelines)
        The effect is the mean difference over its standard deviation. Diagonals are NaN.
    """
    pipelines = list(next(iter(scores.values())).columns)
    values = [table[pipelines].to_numpy(float) for table in scores.values()]
    differences = [each[:, :, None] - each[:, None, :] for each in values]
    weights = np.sqrt([len(each) for each in values])
    p, *others = map(_sign_flip_p, differences)
    if others:
        z = np.tensordot(weights, stats.norm.isf([p, *others]), 1) / np.linalg.norm(weights)
        p = stats.norm.sf(z)
    with np.errstate(invalid="ignore"):
        effect = np.average(list(map(_effect, differences)), axis=0, weights=weights)
    np.fill_diagonal(p, np.nan)
    np.fill_diagonal(effect, np.nan)
    return pd.DataFrame(p, pipelines, pipelines), pd.DataFrame(effect, pipelines, pipelines)


def paired_tests(*tables: pd.DataFrame) -> pd.DataFrame:
    """Test each pair of columns by the two-sided permutation test, on the subjects that have both.

    Parameters
    ----------
    *tables : DataFrame
        Scores by subject (rows). Columns of different tables are of other people, and no pair.

    Returns
    -------
    DataFrame
        A row per pair with two subjects or more: `first`, `second`, the columns of `describe` for
        their difference, `p`, and `p_holm`, which is corrected for the number of these rows.
    """
    pairs, differences, p_values = [], [], []
    for scores in tables:
        for first, second in _pairs(scores):
            difference = (scores[first] - scores[second]).dropna().to_numpy()
            if len(difference) > 1:
                tails = _sign_flip_p(np.stack([difference, -difference], axis=1))
                pairs.append((first, second))
                differences.append(difference)
                p_values.append(min(1.0, 2 * tails.min()))
    tests = pd.DataFrame(pairs, columns=["first", "second"])
    tests = tests.join(describe(pd.DataFrame(differences, dtype=float).T, GAIN))
    return tests.assign(p=p_values, p_holm=holm(np.array(p_values)))


def holm(p: FloatArray) -> FloatArray:
    """Return p-values corrected by Holm's step-down method. NaN is no test, and stays NaN."""
    p = np.asarray(p, dtype=float)
    order = np.argsort(p, axis=None)[: np.isfinite(p).sum()]
    corrected = np.full(p.size, np.nan)
    corrected[order] = np.maximum.accumulate(p.ravel()[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1).reshape(p.shape)


def stouffer_tests(scores: pd.DataFrame) -> pd.DataFrame:
    """Compare pipelines within each target by paired t-tests over sources, and combine targets.

    Parameters
    ----------
    scores : DataFrame
        A row per (subject, source) and a column per pipeline.

    Returns
    -------
    DataFrame
        A row per pair (`first`, `second`) that has a target with two sources: `targets`, the mean
        `difference`, in how many targets the first is `better` and `worse` (two-sided, Holm over
        that target's pairs), Stouffer's `z`, and its two-sided `p`, Holm over the pairs.
    """
    differences = pd.DataFrame(
        {pair: scores[pair[0]] - scores[pair[1]] for pair in _pairs(scores)}
    ).round(_DECIMALS)
    targets = differences.groupby(level="subject")
    n, mean, sd = targets.count(), targets.mean(), targets.std()
    tail = pd.DataFrame(stats.t.sf(mean.abs() / sd * np.sqrt(n), n - 1), n.index, n.columns)
    # Equal differences make t infinite; their signs alone support a p of 2^-n.
    tail = tail.mask(targets.max() == targets.min(), 0.5**n).mask(mean == 0, 0.5).where(n > 1)
    z = np.sign(mean) * stats.norm.isf(tail.clip(lower=1e-300))
    significant = np.array([holm(row) for row in 2 * tail.to_numpy()]) < ALPHA
    table = pd.DataFrame(
        {
            "targets": z.count(),
            "difference": mean.where(n > 1).mean(),
            "better": ((mean > 0) & significant).sum(),
            "worse": ((mean < 0) & significant).sum(),
            "z": z.sum() / np.sqrt(z.count()),
        }
    )
    table = table[table["targets"] > 0].rename_axis(["first", "second"]).reset_index()
    return table.assign(p=holm(2 * stats.norm.sf(table["z"].abs())))


def wilcoxon_tests(scores: Mapping[float, pd.DataFrame]) -> pd.DataFrame:
    """Compare each pair of pipelines at each calibration size by Wilcoxon's signed-rank test.

    Parameters
    ----------
    scores : mapping
        For each calibration size, a table of subjects by pipelines.

    Returns
    -------
    DataFrame
        `first`, `second`, `calibration`, the mean `difference` and the two-sided `p`, corrected by
        Bonferroni for all rows. Pairs with fewer than two subjects in common have no row.
    """
    rows = []
    for size, table in scores.items():
        for first, second in _pairs(table):
            differences = (table[first] - table[second]).dropna().round(_DECIMALS).to_numpy()
            if len(differences) > 1:
                rows.append((first, second, size, differences.mean(), _signed_rank_p(differences)))
    tests = pd.DataFrame(rows, columns=["first", "second", "calibration", "difference", "p"])
    return tests.assign(p=np.minimum(tests["p"] * len(tests), 1))


def transfer_profile(matrix: pd.DataFrame) -> pd.DataFrame:
    """Return each subject's mean score as a source and as a target.

    Parameters
    ----------
    matrix : DataFrame
        Scores by source (rows) and target (columns), NaN where the two are the same.
    """
    return pd.DataFrame({"transferability": matrix.mean(axis=1), "receivability": matrix.mean()})


def correlation(profile: pd.DataFrame) -> dict[str, float]:
    """Return `n`, Pearson's `r` of two columns, its 95% interval (`low`, `high`) and `p`.

    All but `n` are NaN for fewer than four subjects, or if a column is constant.
    """
    both = profile.dropna().round(_DECIMALS)
    if len(both) < 4 or both.nunique().min() < 2:
        return {"n": len(both), **dict.fromkeys(("r", "low", "high", "p"), np.nan)}
    result = stats.pearsonr(*both.to_numpy().T)
    low, high = result.confidence_interval()
    return {"n": len(both), "r": result.statistic, "low": low, "high": high, "p": result.pvalue}


def first_to_reach(curve: pd.Series, level: float) -> float | None:
    """Return the first index at which `curve` is at least `level`, or None."""
    reached = curve.index[curve.round(_DECIMALS) >= round(level, _DECIMALS)]
    return reached[0] if len(reached) else None


def _pairs(table: pd.DataFrame) -> list[tuple[str, str]]:
    """Experiments list their baselines first, so the later pipeline leads each pair."""
    return [(later, earlier) for earlier, later in combinations(table.columns, 2)]


def _signed_rank_p(differences: FloatArray) -> float:
    """Return the exact two-sided p, zeros dropped.

    With ties, SciPy is exact only up to 13 subjects, and takes up to seconds for that.
    """
    nonzero = differences[differences != 0]
    doubled_ranks = (2 * stats.rankdata(np.abs(nonzero))).astype(int)
    probability = np.zeros(doubled_ranks.sum() + 1)
    probability[0] = 1
    for rank in doubled_ranks:
        probability = (probability + np.roll(probability, rank)) / 2
    smaller = min(doubled_ranks[nonzero > 0].sum(), doubled_ranks[nonzero < 0].sum())
    return min(1.0, 2 * probability[: smaller + 1].sum())


def _sign_flip_p(differences: FloatArray) -> FloatArray:
    """Return how often flipping subjects' signs reaches each sum of (n_subjects, ...) differences.

    The result stays below 1, which Stouffer's method would take for infinite evidence.
    """
    signs, exact = _signs(len(differences)), len(differences) <= _MOST_EXACT
    # A flip reaches the sum if what it flips adds up to no more than 0, rounding errors aside.
    reached = np.sum(np.tensordot(signs < 0, differences, 1) < 10.0**-_DECIMALS, axis=0)
    return np.minimum(reached + (not exact), len(signs) - 1) / len(signs)


@lru_cache(maxsize=4)
def _signs(n_subjects: int) -> np.ndarray:
    if n_subjects <= _MOST_EXACT:
        return np.array(list(product([1, -1], repeat=n_subjects)))
    return np.random.RandomState(0).choice([1, -1], (_PERMUTATIONS, n_subjects))


def _effect(differences: FloatArray) -> FloatArray:
    """Return the mean over the standard deviation: 0 for no difference, inf for a constant one."""
    differences = differences.round(_DECIMALS)
    mean, constant = differences.mean(axis=0), np.ptp(differences, axis=0) == 0
    spread = np.where(constant, 0, differences.std(axis=0, ddof=min(1, len(differences) - 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(mean == 0, 0, mean / spread)
