"""What only a stream's clock meets; test_files_and_streams.py has the rest.

Each sample's value is its true number, so the output shows where it was put.
"""

import numpy as np
import pytest

from eegtl import EegtlError
from eegtl.decoding.live.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("ignore:Samples were lost")
SFREQ, N = 250, 10_000
NUMBERS = np.arange(N)
EXACT = 5000 + NUMBERS / SFREQ


def run(times, kept=NUMBERS, chunk=10, timeline=None):
    timeline, pieces = timeline or Timeline(SFREQ, 100), []
    for start in range(0, len(kept), chunk):
        part = kept[start : start + chunk]
        pieces += timeline.add(part[None].astype(float), times[part])
    return timeline, np.hstack(pieces)[0]


def test_a_whole_burst_does_not_wait_for_the_next():
    times = EXACT[NUMBERS // 25 * 25 + 24]
    assert run(times, NUMBERS[:5000], chunk=5)[0].n_samples == 5000


def muse_stamps(late):
    """A running fit through the first stamp, as muse-lsl's, whose first packet comes `late`."""
    stamps, period, doubt = [], 1 / SFREQ, 1e-4
    for packet in np.array_split(NUMBERS, range(12, N, 12)):
        last = packet[-1]
        doubt /= 1 + doubt * last**2
        period += doubt * last * (late + last / SFREQ - last * period)
        stamps.append(5000 + period * packet)
    return np.concatenate(stamps)


@pytest.mark.filterwarnings("ignore:The signal's timestamps")
@pytest.mark.parametrize("chunk", [12, 500])
@pytest.mark.parametrize("kind", ["fit", "long", "short", "long for 4 s"])
def test_a_clock_that_starts_at_a_wrong_pace_is_followed_once_it_settles(kind, chunk):
    fading = np.exp(-NUMBERS / SFREQ)
    times = {
        "fit": muse_stamps(0.3),
        "long": 5000 + np.cumsum(1 + 0.4 * fading) / SFREQ,
        "short": 5000 + np.cumsum(1 - 0.4 * fading) / SFREQ,
        "long for 4 s": 5000 + np.cumsum(1 + 0.2 * (NUMBERS < 1000)) / SFREQ,
    }[kind]
    timeline, placed = run(times, chunk=chunk)
    assert len(placed) >= N - 12
    assert not np.isnan(placed[6 * SFREQ :]).any()
    assert max(abs(placed[timeline.sample_at(times[n])] - n) for n in range(2003, N - 50, 60)) <= 1


@pytest.mark.parametrize("error", [-0.04, 0.02, 0.04, 0.2])
@pytest.mark.parametrize("size", [12, 32, 50])
def test_chunks_that_are_filled_in_by_a_wrong_rate_lose_nothing(error, size):
    true = 5000 + NUMBERS / SFREQ / (1 - error)
    last = np.minimum(NUMBERS // size * size + size - 1, N - 1)
    with pytest.warns(UserWarning, match=f"timestamps show {SFREQ * (1 - error):.0f} Hz"):
        timeline, placed = run(true[last] - (last - NUMBERS) / SFREQ, chunk=size)
    np.testing.assert_array_equal(placed, NUMBERS[: len(placed)])
    assert len(placed) >= N - size
    worst = max(abs(timeline.sample_at(true[n]) - n) for n in range(100, N - 100, 50))
    assert worst <= 1 + abs(error) * size / 2


def test_single_samples_leave_no_more_to_keep_than_chunks():
    sizes = [run(EXACT, NUMBERS[:3000], chunk)[0]._knots.size for chunk in (1, 25)]
    assert sizes[0] < 1.2 * sizes[1] < 200


def test_a_wrong_rate_is_named():
    times = 5000 + NUMBERS / SFREQ / 20
    with pytest.warns(UserWarning, match="should have 250 Hz, and its timestamps show 5000 Hz"):
        assert run(times)[0].sample_at(times[9000]) == 9000
    with pytest.raises(EegtlError, match="do not advance"):
        run(np.zeros(N))


def test_samples_that_come_twice_are_set_apart():
    with pytest.warns(UserWarning, match="jumped back"):
        timeline, placed = run(EXACT, np.r_[:3000, 2980:N])
    np.testing.assert_array_equal(placed, np.r_[:3000, np.nan, 2980:N])
    assert placed[timeline.sample_at(EXACT[4000])] == 4000


@pytest.mark.filterwarnings("ignore:The signal's timestamps")
@pytest.mark.parametrize("shift", [-4000, 50.001, 1e9])
def test_a_source_may_return_with_any_clock(shift):
    timeline, _ = run(EXACT)
    timeline.restart()
    assert timeline.end == -np.inf
    _, placed = run(EXACT + shift, timeline=timeline)
    assert np.isnan(placed[0])
    assert len(placed) <= N + 60 * SFREQ
    assert timeline.sample_at(EXACT[500] + shift) == timeline.n_samples - N + 500
    if shift > 0:
        assert timeline.sample_at(EXACT[0] + shift - 5) == timeline.n_samples - N - 5 * SFREQ
