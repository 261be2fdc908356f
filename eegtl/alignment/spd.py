"""Covariance matrices, singular ones included, and the leading directions of a matrix."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from eegtl.arrays import FloatArray
from eegtl.errors import EegtlError

# Eigenvalues, relative to the largest. Rounding to float32 or to a well-used 16-bit range leaves
# less than the first in a null direction. Coarser 16-bit steps leave up to the second, and are
# told from weak real activity by the gap that separates them from the rest of the spectrum.
_NULL = 1e-7
_COARSE_NULL = 1e-5
_GAP = 1e3
_DENSE_CAP = 64  # has more channels than this


def covariances(X: FloatArray) -> FloatArray:
    """Return each trial's spatial second moment, shape (n_trials, n_chans, n_chans).

    Parameters
    ----------
    X : array, shape (n_trials, n_chans, n_times)
    """
    n_trials, n_chans, n_times = X.shape
    result = np.empty((n_trials, n_chans, n_chans))
    for start in range(0, n_trials, 64):
        # float64: the smallest eigenvalues decide the whitener.
        chunk = np.asarray(X[start : start + 64], dtype=np.float64)
        result[start : start + 64] = chunk @ chunk.mT
    return result / n_times


def matrix_function(C: FloatArray, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """Apply `function` to the eigenvalues of symmetric matrices, shape (..., n, n)."""
    values, vectors = np.linalg.eigh(C)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def principal_subspace(C: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvalues (rank,) and eigenvectors (n, rank) of C that are not rounding."""
    if not np.isfinite(C).all():
        raise EegtlError("The signal holds NaN or infinite values, so it cannot be aligned.")
    values, vectors = np.linalg.eigh(C)
    if values[-1] <= 0:
        raise EegtlError("The signal is flat on every channel, so it cannot be aligned.")
    n_null = int(_is_null(values).sum())
    return values[n_null:], vectors[:, n_null:]


def _is_null(values: FloatArray) -> np.ndarray:
    """Tell which of each matrix's ascending eigenvalues, shape (..., n), are rounding."""
    relative = values / np.maximum(values[..., -1:], np.finfo(float).tiny)
    null, half = relative < _NULL, values.shape[-1] // 2
    lower, following = relative[..., :half], relative[..., 1 : half + 1]
    null[..., :half] |= lower < np.minimum(_COARSE_NULL, following / _GAP)
    return np.logical_or.accumulate(null[..., ::-1], axis=-1)[..., ::-1]


def fill_null_space(covs: FloatArray, reference: FloatArray | None = None) -> FloatArray:
    """Give each covariance the reference's variance in the directions that it lacks.

    After ICA, or with a flat channel, each person lacks other directions. Filled like this they
    are zero in the tangent space, where a small ridge would make them its largest coordinates.

    Parameters
    ----------
    covs : array, shape (n_trials, n_chans, n_chans)
    reference : array, shape (n_chans, n_chans), or None for the identity
        Directions that it lacks as well stay empty.
    """
    root: FloatArray
    inverse_root: FloatArray
    if reference is None:
        root = inverse_root = np.eye(covs.shape[-1])
    else:
        values, vectors = principal_subspace(reference)
        root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
    whitened = inverse_root.T @ covs @ inverse_root
    if not _is_null(np.linalg.eigvalsh(whitened)).any():
        return covs
    return covs + root @ matrix_function(whitened, lambda each: 1.0 * _is_null(each)) @ root.T


def whitener(C: FloatArray) -> FloatArray:
    """Return the symmetric inverse square root of C on its range, and zero on its null space."""
    values, vectors = principal_subspace(C)
    return (vectors / np.sqrt(values)) @ vectors.T


def geometric_mean(
    covs: FloatArray,
    weights: FloatArray | None = None,
    tol: float = 1e-8,
    max_iter: int = 200,
    long_steps: bool = False,
) -> FloatArray:
    """Return the affine-invariant mean of covariances, within the subspace that they span.

    Parameters
    ----------
    covs : array, shape (n_trials, n_chans, n_chans)
    weights : array, shape (n_trials,), or None
    long_steps : bool
        Reach the same mean, within `tol`, in several times fewer steps if the trials are far apart.
    """
    values, vectors = principal_subspace(covs.mean(axis=0))
    basis = vectors / np.sqrt(values)
    reduced: FloatArray = basis.T @ covs @ basis
    # A trial without signal is infinitely far from all others and says nothing of the mean.
    alive = np.trace(reduced, axis1=1, axis2=2) > _NULL
    reduced, weights = full_rank(reduced[alive]), None if weights is None else weights[alive]
    inverse_root: FloatArray = np.eye(len(values))
    step, last_gradient = 0.0, None
    for _ in range(max_iter):
        spectra, axes = np.linalg.eigh(inverse_root @ reduced @ inverse_root.T)
        logs = np.log(spectra)
        gradient = np.average((axes * logs[:, None, :]) @ axes.mT, axis=0, weights=weights)
        if np.linalg.norm(gradient) < tol:
            break
        # The step of Bini and Iannazzo (2013), which stays stable for widely spread trials.
        spread = np.maximum(logs[:, -1] - logs[:, 0], 1e-9)
        safe_step = 2 / np.average(spread / np.tanh(spread / 2), weights=weights)
        if last_gradient is None or not long_steps:
            step = safe_step
        else:
            step = _secant_step(step, last_gradient, gradient, safe_step)
        last_gradient = gradient
        inverse_root = matrix_function(-step / 2 * gradient, np.exp) @ inverse_root
    else:
        warnings.warn(f"The geometric mean did not converge in {max_iter} steps.", stacklevel=2)
    root = (vectors * np.sqrt(values)) @ np.linalg.inv(inverse_root)
    return root @ root.T


def approximate_mean(covs: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """Return the geometric mean as exactly as a point of tangency needs it."""
    # Smaller caps are quick enough, and keep the last digits of their stored results.
    return geometric_mean(covs, weights, tol=1e-3, long_steps=covs.shape[-1] > _DENSE_CAP)


def _secant_step(
    last_step: float, last_gradient: FloatArray, gradient: FloatArray, safe_step: float
) -> float:
    """Return Barzilai and Borwein's step s'y / y'y, or the safe one unless the last step helped.

    s is the last move, and y the fall of the gradient along it. The curvature is at least 1
    everywhere, so no step needs to be longer than 1.
    """
    if np.linalg.norm(gradient) >= np.linalg.norm(last_gradient):
        return safe_step
    fall = last_gradient - gradient
    return min(last_step * np.vdot(last_gradient, fall) / np.vdot(fall, fall), 1.0)


def full_rank(covs: FloatArray) -> FloatArray:
    """Shrink those of the whitened covariances that are singular, such as very short trials'."""
    spectra = np.linalg.eigvalsh(covs)
    singular = spectra[:, 0] <= 1e-10 * spectra[:, -1]
    ridge = np.where(singular, np.maximum(1e-2 * spectra.mean(axis=1), _NULL), 0.0)
    return covs + ridge[:, None, None] * np.eye(covs.shape[1])


def tangent_vectors(covs: FloatArray) -> FloatArray:
    """Map positive definite matrices to the tangent space at the identity, keeping norms.

    Returns
    -------
    array, shape (n_trials, n_chans * (n_chans + 1) / 2)
    """
    return _upper_triangles(matrix_function(covs, np.log))


def filled_tangent_vectors(covs: FloatArray) -> FloatArray:
    """Return ``tangent_vectors(fill_null_space(covs))`` with one decomposition of each matrix."""
    return _upper_triangles(matrix_function(covs, lambda values: np.log(values + _is_null(values))))


def _upper_triangles(symmetric: FloatArray) -> FloatArray:
    rows, columns = np.triu_indices(symmetric.shape[-1])
    weights = np.where(rows == columns, 1.0, np.sqrt(2))
    return symmetric[..., rows, columns] * weights


def leading_axes(X: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Return the first right singular vectors of `X` as columns, and their singular values.

    There are fewer than `count` if the rank of `X` is lower.
    """
    wide = X.shape[0] < X.shape[1]
    gram = X @ X.T if wide else X.T @ X
    size = len(gram)
    squares, vectors = eigh(gram, subset_by_index=(max(size - count, 0), size - 1))
    # Features often come as float32, whose rounding must not pass for a direction.
    kept = np.flatnonzero(squares > 1e-10 * squares[-1])[::-1]
    values, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    return (X.T @ vectors / values if wide else vectors), values


def agreeing_signs(votes: FloatArray) -> FloatArray:
    """Return signs s that make sᵀ `votes` s large, for a symmetric matrix with a zero diagonal."""
    signs = np.where(np.linalg.eigh(votes)[1][:, -1] < 0, -1.0, 1.0)
    # Each flip raises the sum, so this ends.
    while (support := signs * (votes @ signs)).min() < -1e-12 * np.abs(support).max():
        signs[support.argmin()] *= -1
    return signs
