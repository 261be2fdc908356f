"""Recognising a recording from a small signature, also after other preprocessing.

A signature holds a few trials with their spectrum made flat, at one bit per sample. Each is
cross-correlated with all trials of a session, at every lag (GCC-PHAT, Knapp and Carter 1976).
No gain, zero-phase filter or rate changes a trial's phases, and another window only moves the lag.
So a recording is known by several trials that each find a match far beyond chance, at one lag.
"""

from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2b
from typing import Any, Self

import numpy as np
from scipy.fft import ifft, irfft, rfft
from scipy.signal.windows import tukey

from eegtl.data.channels import find_channels
from eegtl.data.signal import CausalFilter
from eegtl.data.trials import Trials

_RATE = 64  # Hz, of the bits
_LOWEST_HZ = 2.0
_LONGEST_SECONDS = 4.0
_PROBES, _FEWEST_MATCHES = 8, 4
_FEWEST_TRIALS, _FEWEST_SLOPES = 8, 32
# The channels that most montages share come first.
_USUAL_CHANNELS, _MOST_CHANNELS = ("C3", "Cz", "C4", "Pz", "Oz"), 8
# By chance, a probe passes at a given lag about once in exp(_MARGIN) sessions.
_MARGIN = 7.0


@dataclass(frozen=True, eq=False)
class Signature:
    """A few kilobytes that tell one session's recording from all others.

    Attributes
    ----------
    ch_names : tuple of str
    signs : boolean array, shape (n_probes, n_chans + 1, n_samples)
        The last channel is the mean of all the session's channels.
    hashes : tuple of str
        Of the same trials.
    """

    ch_names: tuple[str, ...]
    signs: np.ndarray
    hashes: tuple[str, ...]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        bits = np.unpackbits(np.frombuffer(b64decode(stored["signs"]), np.uint8))
        signs = bits[: np.prod(stored["shape"])].reshape(stored["shape"])
        return cls(tuple(stored["ch_names"]), signs.astype(bool), tuple(stored["hashes"]))

    def as_json(self) -> dict[str, Any]:
        signs = b64encode(np.packbits(self.signs).tobytes()).decode()
        return vars(self) | {"shape": self.signs.shape, "signs": signs}


def signature(trials: Trials) -> Signature:
    """Return the signature of a session."""
    names = trials.info.ch_names
    usual = [row for row in find_channels(_USUAL_CHANNELS, names) if row is not None]
    spread = np.linspace(0, len(names) - 1, _MOST_CHANNELS).round().astype(int).tolist()
    rows = list(dict.fromkeys([*usual, *spread]))[:_MOST_CHANNELS]
    probes = trials[np.unique(np.linspace(0, len(trials) - 1, _PROBES).round().astype(int))]
    return Signature(tuple(names[row] for row in rows), _signs(probes, rows), _hashes(probes))


def recognised(signatures: Iterable[Signature], trials: Trials) -> Iterator[Signature]:
    """Yield each signature that was made from the same recording as `trials`."""
    hashes = set(_hashes(trials))

    @lru_cache(maxsize=4)
    def candidates(rows: tuple[int, ...], n_bins: int) -> np.ndarray:
        return np.ascontiguousarray(_spectra_of_signs(_signs(trials, rows), n_bins).conj().T)

    def correlates(stored: Signature) -> bool:
        found = find_channels(stored.ch_names, trials.info.ch_names)
        shared = {own: row for own, row in enumerate(found) if row is not None}
        # Without a channel in common, only the means of all channels can be compared.
        signs = stored.signs[:, list(shared) or [-1]]
        n_bins = max(signs.shape[2], _n_samples(trials))
        others = candidates(tuple(shared.values()), n_bins)[:, : signs.shape[1]]
        return _match(_spectra_of_signs(signs, n_bins), others)

    for stored in signatures:
        is_copy = len(hashes.intersection(stored.hashes)) >= 2
        if is_copy or (len(trials) >= _FEWEST_TRIALS and correlates(stored)):
            yield stored


def _match(probes: np.ndarray, others: np.ndarray) -> bool:
    """Whether several probes have their double among the other trials, at one and the same lag.

    By chance, the power of a correlation is exponentially distributed. So the largest of n exceeds
    (log n + margin) times their mean with a probability of exp(-margin). Taking that mean at each
    lag discounts whatever all trials share, such as an evoked response.

    Parameters
    ----------
    probes : complex array, shape (n_probes, n_chans, n_bins)
    others : complex array, shape (n_bins, n_chans, n_trials)
    """
    cross_spectra = np.ascontiguousarray(probes.transpose(2, 0, 1)) @ others
    power = np.abs(ifft(cross_spectra, axis=0)) ** 2  # by lag, probe and trial
    n_trials = power.shape[2]
    best = power.max(axis=2)
    mean_of_others = (power.sum(axis=2) - best) / (n_trials - 1)
    # At lags where the trials hardly overlap, a few samples would decide.
    usual = np.maximum(mean_of_others, 0.1 * mean_of_others.mean(axis=0))
    matches = best > (np.log(n_trials) + _MARGIN) * usual
    for lag in np.flatnonzero(matches.sum(axis=1) >= _FEWEST_MATCHES):
        # One trial with an artefact may resemble every probe.
        doubles = set(power[lag, matches[lag]].argmax(axis=1))
        if len(doubles) >= _FEWEST_MATCHES:
            return True
    return False


def _n_samples(trials: Trials) -> int:
    seconds = min(trials.X.shape[2] / trials.info.sfreq, _LONGEST_SECONDS)
    return max(2, round(seconds * _RATE))


def _hashes(trials: Trials) -> tuple[str, ...]:
    """Hash where each trial rises and falls. This finds copies of trials too short to correlate."""
    hashes = []
    for trial in trials.X:
        rises = np.diff(trial) > 0
        if min(rises.sum(), (~rises).sum()) >= _FEWEST_SLOPES:
            hashes.append(blake2b(np.packbits(rises).tobytes(), digest_size=8).hexdigest())
    return tuple(hashes)


def _signs(trials: Trials, rows: Sequence[int]) -> np.ndarray:
    """Return where the flattened trials are positive, shape (n_trials, n_rows + 1, n_samples)."""
    info, n_samples = trials.info, _n_samples(trials)
    X = trials.X[..., : round(_LONGEST_SECONDS * info.sfreq)]
    X = np.concatenate([X[:, list(rows)], X.mean(axis=1, keepdims=True)], axis=1)
    X = (X - X.mean(axis=2, keepdims=True)) * tukey(X.shape[2], 0.25)
    frequencies = np.arange(n_samples) * _RATE / (2 * n_samples)
    spectra = _fourier(X, info.sfreq, frequencies)
    if info.causal and info.band:
        # Unlike a zero-phase filter, this one has delayed each frequency differently.
        impulse = np.eye(1, round(_LONGEST_SECONDS * info.sfreq) + 1, 1)
        response = CausalFilter(info.band, info.sfreq)(impulse)[:, 1:]
        spectra *= _fourier(response, info.sfreq, frequencies).conj()
    wanted = (frequencies >= _LOWEST_HZ) & (frequencies < info.sfreq / 2)
    flat = wanted * spectra / np.abs(spectra).clip(min=1e-30)
    return irfft(flat, 2 * n_samples)[..., :n_samples] > 0


def _fourier(X: np.ndarray, sfreq: float, frequencies: np.ndarray) -> np.ndarray:
    """Return the Fourier transform along the last axis, at any frequencies."""
    times = np.arange(X.shape[-1]) / sfreq
    waves = np.exp(-2j * np.pi * np.outer(times, frequencies)).astype(np.complex64)
    return np.tensordot(X.astype(np.float32), waves, axes=1)


def _spectra_of_signs(signs: np.ndarray, n_bins: int) -> np.ndarray:
    """Padded to twice `n_bins` samples, so that no lag is taken for another."""
    return rfft(np.where(signs, np.float32(1), np.float32(-1)), 2 * n_bins)[..., :n_bins]
