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


def test_stamps_in_bursts_are_smoothed_and_hide_no_large_loss():
    times = EXACT + (4.5 - NUMBERS % 10) / SFREQ
    timeline, placed = run(times)
    np.testing.assert_array_equal(placed, NUMBERS[: len(placed)])
    assert len(placed) > N - 30
    assert max(abs(timeline.sample_at(EXACT[n]) - n) for n in range(1000, N - 50, 50)) <= 1
    timeline, placed = run(times, np.delete(NUMBERS, slice(5000, 5030)))
    assert np.isnan(placed[5000])
    assert abs(timeline.n_lost - 30) <= 2
    assert abs(placed[timeline.sample_at(EXACT[7000])] - 7000) <= 1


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
