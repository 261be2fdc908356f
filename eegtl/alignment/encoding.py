"""From the trials of one domain to recentred tangent vectors, for each paradigm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import fft
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from eegtl.alignment.erp import evoked_responses, find_artefacts
from eegtl.alignment.spd import (
    approximate_mean,
    covariances,
    matrix_function,
    tangent_vectors,
    whitener,
)
from eegtl.arrays import FloatArray, IntArray
from eegtl.digest import digest
from eegtl.errors import EegtlError, check_choice, check_count, check_number


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """The settings of a `TangentEncoder`; the defaults are those of Altindis et al. 2023.

    Parameters
    ----------
    mean : "geometric" or "log_euclidean"
        The mean covariance on which the domain is recentred.
    balanced : bool
        Weigh the classes equally in that mean.
    unit_determinant : bool
        Scale each covariance to determinant 1.
    unit_norm : bool
        Scale the vectors so that the training trials' mean norm is 1.
    n_prototype : int or None
        P300: the prototype's principal components; by default half as many as channels.
    prototype_block : bool
        P300: keep the entries that pair the prototype with itself.
    artefact_threshold : float or None
        P300: do not train on trials whose log peak-to-peak amplitude is this many robust standard
        deviations above the median.
    half_width : float
        SSVEP: each band reaches this many hertz to either side of its frequency.
    shrinkage : "identity", "whitened" or "correlation"
        Ledoit-Wolf shrinks each trial's covariance towards the identity; does so after EA by the
        training trials, which spares weak spatial directions; or shrinks towards constant
        correlation, as the code of GALIA's authors does. Prefer "whitened" for P300, whose short
        trials are shrunk heavily.
    """

    mean: str = "geometric"
    balanced: bool = False
    unit_determinant: bool = False
    unit_norm: bool = True
    n_prototype: int | None = None
    prototype_block: bool = False
    artefact_threshold: float | None = 3.5
    half_width: float = 1.0
    shrinkage: str = "identity"

    added_fields: ClassVar = {"shrinkage": "identity"}

    def __post_init__(self) -> None:
        check_choice("shrinkage", self.shrinkage, ("identity", "whitened", "correlation"))
        check_choice("mean", self.mean, ("geometric", "log_euclidean"))
        if self.n_prototype is not None:
            check_count("n_prototype", self.n_prototype)
        if self.artefact_threshold is not None:
            check_number("artefact_threshold", self.artefact_threshold)
        check_number("half_width", self.half_width)


class TangentEncoder(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Encode one domain's trials. Prototype, mean and scale come from the trials given to `fit`.

    A trial becomes a recentred tangent vector, as in Bleuzé et al. (2022) and Altindis et al.
    (2023).

    Parameters
    ----------
    paradigm : "mi", "p300" or "ssvep"
        A trial becomes its covariance, that of the trial stacked on the prototype response, or one
        covariance per stimulation frequency.
    encoding : Encoding
    sfreq, frequencies : float, sequence of float
        SSVEP: the sampling rate and the centres of the bands, in hertz.
    prototype : array, shape (n_components, n_times), or None
        P300: another encoder's `prototype_`, which makes labels unnecessary.

    Attributes
    ----------
    prototype_ : array, shape (n_components, n_times), or None
    kept_ : array of int
        The training trials that are not artefacts.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((48, 3, 100))
    >>> TangentEncoder("mi").fit(X[:24]).transform(X[24:]).shape
    (24, 6)
    """

    stored_fields = (
        "shape_",
        "kept_",
        "amplitude_",
        "prototype_",
        "whiteners_",
        "norm_",
        "reference_",
    )
    added_fields: ClassVar = {"reference_": None}

    def __init__(
        self,
        paradigm: str = "mi",
        encoding: Encoding = Encoding(),
        *,
        sfreq: float = 0.0,
        frequencies: Sequence[float] = (),
        prototype: FloatArray | None = None,
    ) -> None:
        self.paradigm = paradigm
        self.encoding = encoding
        self.sfreq = sfreq
        self.frequencies = frequencies
        self.prototype = prototype

    @property
    def digest(self) -> str:
        """A hash of the settings and of what was learnt."""
        return digest(vars(self))

    def fit(self, X: FloatArray, y: IntArray | None = None, onset: IntArray | None = None) -> Self:
        """Learn the encoding.

        Parameters
        ----------
        X, y, onset
            As in `fit_transform`.

        Returns
        -------
        self
        """
        self.fit_transform(X, y, onset)
        return self

    def fit_transform(
        self, X: FloatArray, y: IntArray | None = None, onset: IntArray | None = None
    ) -> FloatArray:
        """Learn the encoding, and return a vector for every trial, artefacts included.

        Parameters
        ----------
        X : array, shape (n_trials, n_chans, n_times)
        y : array, shape (n_trials,), or None
            For P300 the greater of the two labels is the target class.
        onset : array, shape (n_trials,), or None
            P300: each trial's first sample, with which overlapping responses are untangled.

        Returns
        -------
        array, shape (n_trials, n_features)
        """
        check_choice("paradigm", self.paradigm, ("mi", "p300", "ssvep"))
        X, y = np.asarray(X), None if y is None else np.asarray(y)
        check_trials(X)
        self.shape_ = X.shape[1:]
        self.kept_ = np.flatnonzero(~self._artefacts(X, y))
        self.amplitude_ = float(np.sqrt(np.mean(np.square(X[self.kept_], dtype=np.float64))))
        if self.amplitude_ == 0:
            raise EegtlError("The signal is flat on every channel, so it cannot be encoded.")
        self.reference_ = None
        if self.encoding.shrinkage == "whitened":
            self.reference_ = whitener(covariances(X[self.kept_]).mean(axis=0)) * self.amplitude_
        X = self._aligned(X)
        self.prototype_ = self._prototype(X, y, onset) if self.paradigm == "p300" else None
        covs = self._covariances(X)
        weights = np.ones(len(self.kept_))
        if self.encoding.balanced:
            if y is None:
                raise EegtlError("A class-balanced mean needs labels.")
            _, codes, counts = np.unique(y[self.kept_], return_inverse=True, return_counts=True)
            weights = 1 / counts[codes]
        means = [self._mean(block, weights) for block in covs[self.kept_].swapaxes(0, 1)]
        self.whiteners_ = matrix_function(np.stack(means), lambda values: values**-0.5)
        vectors = self._vectors(covs)
        norm = float(np.linalg.norm(vectors[self.kept_], axis=1).mean())
        # A single trial is its own mean, and has no norm to divide by.
        self.norm_ = norm if self.encoding.unit_norm and norm > 1e-6 else 1.0
        return vectors / self.norm_

    def transform(self, X: FloatArray) -> FloatArray:
        """Encode further trials of the same domain.

        Parameters
        ----------
        X : array, shape (n_trials, n_chans, n_times)

        Returns
        -------
        array, shape (n_trials, n_features)
        """
        check_is_fitted(self)
        X = np.asarray(X)
        check_trials(X)
        if X.shape[1:] != tuple(self.shape_):
            raise EegtlError(
                f"The encoder was fitted on trials of shape {self.shape_}, not {X.shape[1:]}."
            )
        return self._vectors(self._covariances(self._aligned(X))) / self.norm_

    def _aligned(self, X: FloatArray) -> FloatArray:
        return X if self.reference_ is None else self.reference_ @ X

    def _artefacts(self, X: FloatArray, y: IntArray | None) -> np.ndarray:
        if self.paradigm != "p300" or self.encoding.artefact_threshold is None:
            return np.zeros(len(X), bool)
        artefacts = find_artefacts(X, self.encoding.artefact_threshold)
        # Better a poor example of a class than none.
        return artefacts if y is None else artefacts & np.isin(y, y[~artefacts])

    def _prototype(self, X: FloatArray, y: IntArray | None, onset: IntArray | None) -> FloatArray:
        if self.prototype is not None:
            if self.prototype.shape[1] != X.shape[2]:
                raise EegtlError(
                    f"The prototype has {self.prototype.shape[1]} samples and the trials have "
                    f"{X.shape[2]}."
                )
            return self.prototype
        if y is None or len(np.unique(y)) != 2:
            raise EegtlError("The P300 prototype needs labelled trials of both classes.")
        energy = np.mean(np.square(X[self.kept_], dtype=np.float64), axis=(1, 2))
        weights = np.zeros(len(X))
        # The floor keeps a trial that lost its signal from outweighing all others.
        weights[self.kept_] = 1 / np.maximum(energy / self.amplitude_**2, 0.1)
        response = evoked_responses(X, y, weights, onset)[1]
        patterns, _, courses = np.linalg.svd(response, full_matrices=False)
        # One sign convention for all domains, or their features could not be pooled.
        signs = np.sign(np.take_along_axis(patterns, np.abs(patterns).argmax(axis=0)[None], 0))
        count = self.encoding.n_prototype or max(X.shape[1] // 2, 1)
        # As large as a channel, so that shrinkage does not drown the weaker components.
        return (signs.T * courses)[:count] * np.sqrt(X.shape[2])

    def _covariances(self, X: FloatArray) -> FloatArray:
        """Return shape (n_trials, n_blocks, size, size)."""
        X = np.divide(X, self.amplitude_, dtype=np.float64)
        if self.prototype_ is not None:
            X = np.concatenate([X, np.tile(self.prototype_, (len(X), 1, 1))], axis=1)
        bands = (
            filter_bank(X, self.sfreq, self.frequencies, self.encoding.half_width)
            if self.paradigm == "ssvep"
            else [X]
        )
        estimate = constant_correlation if self.encoding.shrinkage == "correlation" else ledoit_wolf
        covs = np.stack([estimate(band) for band in bands], axis=1)
        if self.encoding.unit_determinant:
            covs /= np.exp(np.linalg.slogdet(covs)[1] / covs.shape[-1])[..., None, None]
        return covs

    def _mean(self, covs: FloatArray, weights: FloatArray) -> FloatArray:
        if self.encoding.mean == "geometric":
            return approximate_mean(covs, weights)
        logs = matrix_function(covs, np.log)
        return matrix_function(np.average(logs, axis=0, weights=weights), np.exp)

    def _vectors(self, covs: FloatArray) -> FloatArray:
        vectors = tangent_vectors(self.whiteners_ @ covs @ self.whiteners_)
        if not self.encoding.prototype_block:
            vectors = vectors[..., np.triu_indices(covs.shape[-1])[0] < self.shape_[0]]
        return vectors.reshape(len(covs), -1)


def ledoit_wolf(X: FloatArray) -> FloatArray:
    """Return each trial's Ledoit-Wolf covariance, positive definite whatever its rank.

    Parameters
    ----------
    X : array, shape (n_trials, n_chans, n_times)
        With a mean of about 0 and an amplitude of about 1.
    """
    _, n_chans, n_times = X.shape
    covs = covariances(X)
    variance = np.trace(covs, axis1=1, axis2=2) / n_chans
    squares = np.sum(covs**2, axis=(1, 2))
    error = (np.mean(np.einsum("nct,nct->nt", X, X) ** 2, axis=1) - squares) / n_times
    distance = np.maximum(squares - n_chans * variance**2, np.finfo(float).eps * squares + 1e-300)
    shrinkage = np.clip(error / distance, 1e-4, 1)
    ridge = np.maximum(shrinkage * variance, 1e-12)
    return (1 - shrinkage)[:, None, None] * covs + ridge[:, None, None] * np.eye(n_chans)


def constant_correlation(X: FloatArray) -> FloatArray:
    """Return each trial's covariance, with its correlations shrunk towards their mean.

    This is the estimator of Ledoit and Wolf's "Honey, I shrunk the sample covariance matrix"
    (2004), with a small ridge for flat and linearly dependent channels.

    Parameters
    ----------
    X : array, shape (n_trials, n_chans, n_times)
        With a mean of about 0 and an amplitude of about 1.
    """
    _, n_chans, n_times = X.shape
    covs, identity = covariances(X), np.eye(n_chans)
    variances = np.diagonal(covs, axis1=1, axis2=2)[..., None]
    ridge = np.maximum(1e-3 * variances.mean(axis=1, keepdims=True), 1e-12)
    scales = np.sqrt(np.maximum(variances, ridge))
    pairs = scales * scales.mT * (1 - identity)

    def total(matrices: FloatArray) -> FloatArray:
        return matrices.sum(axis=(1, 2), keepdims=True)

    mean = total(covs * (1 - identity) / (scales * scales.mT)) / max(n_chans * (n_chans - 1), 1)
    gap = mean * pairs - covs * (1 - identity)
    # The entries' own variance, less the part that the target shares with them.
    squares = X * X
    noise = (squares @ squares.mT / n_times - covs**2) * (1 - identity)
    shared = mean * pairs / scales**2 * ((squares * X) @ X.mT / n_times - variances * covs)
    share = total(noise - shared) / np.maximum(n_times * total(gap**2), 1e-300)
    return covs + np.clip(share, 0, 1) * gap + ridge * identity


def filter_bank(
    X: FloatArray, sfreq: float, frequencies: Sequence[float], half_width: float
) -> Iterator[FloatArray]:
    """Yield the trials band-passed around each frequency, with no phase shift."""
    check_frequencies(frequencies, sfreq)
    n_times = X.shape[-1]
    # Padded, so that the end of a trial does not ring into its start.
    length = fft.next_fast_len(2 * n_times, real=True)
    spectra = fft.rfft(X - X.mean(axis=-1, keepdims=True), length)
    for frequency in frequencies:
        distance = (fft.rfftfreq(length, 1 / sfreq) - frequency) / half_width
        yield fft.irfft(spectra / (1 + distance**4), length)[..., :n_times]


def check_frequencies(frequencies: Sequence[float], sfreq: float) -> None:
    if len(frequencies) == 0:
        raise EegtlError("SSVEP needs the stimulation frequencies: set data.frequencies.")
    if not 0 < min(frequencies) <= max(frequencies) < sfreq / 2:
        raise EegtlError(
            f"The frequencies {list(frequencies)} must lie between 0 and {sfreq / 2:g} Hz, half "
            "the sampling rate."
        )


def check_trials(X: FloatArray) -> None:
    if X.ndim != 3 or X.size == 0:
        raise EegtlError(f"Expected trials of shape (n_trials, n_chans, n_times), not {X.shape}.")
    if not np.isfinite(X).all():
        raise EegtlError("The signal holds NaN or infinite values, so it cannot be encoded.")
