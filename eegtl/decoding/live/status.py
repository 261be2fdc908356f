"""How the signal is, for the terminal and for the application alike."""

import numpy as np

from eegtl.data.quality import DEAD_SHARE
from eegtl.decoding.live.intake import Intake
from eegtl.decoding.live.session import Session

# After this long without a sample, there is no signal.
SILENT_SECONDS = 2.0
_QUALITY_SECONDS = 2.0
# In amplitude, against the median channel.
_NOISY = 5.0
_CHANNELS = ("state", "silent_seconds", "lost_samples", "cue", "progress", "accuracy", "notices")


def channel_quality(session: Intake) -> list[tuple[str, str, float]]:
    """Return each channel's name, state and amplitude after filtering, of late."""
    signal = session.filtered(_QUALITY_SECONDS)
    if not signal.size:
        return []
    finite = np.isfinite(signal)
    counts, values = np.maximum(finite.sum(axis=1), 1), np.where(finite, signal, 0).astype(float)
    centred = (values - (values.sum(axis=1) / counts)[:, None]) * finite
    amplitudes = np.sqrt(np.sum(centred**2, axis=1) / counts)
    stuck, missing = np.isinf(signal).any(axis=1), finite.mean(axis=1) < DEAD_SHARE
    working = amplitudes[~stuck & ~missing]
    noisy = amplitudes > _NOISY * (np.median(working) if len(working) else np.inf)
    states = np.select([stuck, missing, noisy], ["flat/railed", "missing", "noisy"], "ok")
    return list(zip(session.watched_channels, states.tolist(), amplitudes, strict=True))


def status_channels(ch_names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the channels of the stream of statuses, for a decoder's channels."""
    return (*_CHANNELS, *(f"quality_{name}" for name in ch_names))


class Status:
    """Makes the samples of the stream of statuses."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._told: dict[str, int] = {}

    def sample(self, silent: float) -> list[str]:
        """Describe the session, whose signal was last heard `silent` seconds ago."""
        session = self._session
        states = [state for _, state, _ in channel_quality(session)]
        state = session.state
        if silent > SILENT_SECONDS or not states:
            state, states = "no_signal", ["missing"] * len(session.watched_channels)
        news = [text for text, count in session.notices.items() if count != self._told.get(text)]
        self._told = dict(session.notices)
        n_labelled = session.confusion.sum()
        return [
            state,
            f"{silent:.1f}",
            str(session.timeline.n_lost),
            session.prompter.shown if session.prompter else "",
            session.progress(),
            f"{session.confusion.trace() / n_labelled:.3f}" if n_labelled else "",
            "\n".join(news),
            *states,
        ]
