"""A file's reader looks ahead and a stream cannot. Both must find the same planted faults."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

from eegtl.data.files.clock import read_clock
from eegtl.data.files.events import trigger_steps
from eegtl.data.preprocess import cut_trials
from eegtl.data.recording import Findings, Recording
from eegtl.data.screen import ZeroRows
from eegtl.data.settings import resolve_settings
from eegtl.decoding.cues import Cues
from eegtl.decoding.live.markers import MarkerReader, TriggerChannel
from tests.decoding.test_timeline import EXACT, NUMBERS, SFREQ, N, run

pytestmark = pytest.mark.filterwarnings("ignore:Samples were lost", "ignore:A marker came twice")
EVENTS = {"a": "a", "also_a": "a", "b": "b"}


def recording(signal, sfreq=SFREQ, markers=None, **fields):
    names = ("C3", "C4")[: len(signal)]
    return Recording(
        signal=signal, unit="uV", sfreq=sfreq, ch_names=names, markers=markers, **fields
    )


@dataclass
class Placed:
    """What a clock made of the stamps, in the samples' true numbers."""

    samples: np.ndarray
    after_gaps: list
    n_lost: int
    at: Callable


def file_clock(times, kept=NUMBERS, chunk=None):
    timing = read_clock(times[kept], np.arange(len(kept)), SFREQ)
    rows_at = recording(kept[None], times=timing.times).rows_at
    after = timing.gaps[:, 0]
    n_lost = np.rint((timing.times[after] - timing.times[after - 1]) * SFREQ - 1).sum()
    return Placed(kept, list(kept[after]), n_lost, lambda t: kept[rows_at(t - timing.origin)])


def stream_clock(times, kept=NUMBERS, chunk=10):
    timeline, placed = run(times, kept, chunk)
    real = ~np.isnan(placed)
    after_gaps = list(placed[1:][real[1:] & ~real[:-1]])
    return Placed(
        placed[real], after_gaps, timeline.n_lost, lambda t: placed[timeline.sample_at(t)]
    )


both_clocks = pytest.mark.parametrize("clock", [file_clock, stream_clock])


@both_clocks
@pytest.mark.parametrize("seed", range(10))
def test_exact_timestamps_show_every_lost_sample(clock, seed):
    random, lost = np.random.default_rng(seed), np.zeros(N, bool)
    for start in random.integers(1, N - 1500, 12):
        lost[start : start + random.choice([1, 2, 10, 400])] = True
    kept = NUMBERS[~lost]
    placed = clock(EXACT, kept, chunk=random.choice([1, 7, 64, 3000]))
    np.testing.assert_array_equal(placed.samples, kept)
    assert placed.after_gaps == list(kept[1:][np.diff(kept) > 1])
    assert placed.n_lost == lost.sum()
    assert [placed.at(EXACT[n]) for n in kept[::97]] == list(kept[::97])


@both_clocks
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["samples", "chunks", "delays"])
def test_jitter_is_smoothed_and_hides_no_large_loss(clock, kind, seed):
    random, chunks = np.random.default_rng(seed), NUMBERS // 10
    jitter = {
        "samples": random.normal(0, 0.004, N),
        "chunks": random.uniform(-0.015, 0.015, N)[chunks],
        "delays": random.exponential(0.005, N)[chunks] - 0.005,
    }[kind]
    placed = clock(EXACT + jitter)
    assert placed.after_gaps == []
    assert len(placed.samples) > N - 30
    assert max(abs(placed.at(EXACT[n]) - n) for n in range(1000, N - 50, 50)) <= 1
    placed = clock(EXACT + jitter, np.delete(NUMBERS, slice(5000, 5030)))
    assert placed.after_gaps == [5030]
    assert abs(placed.n_lost - 30) <= 2
    assert abs(placed.at(EXACT[7000]) - 7000) <= 1


def stamped_on_arrival(sizes, jitter=0.001):
    """Return the stamps of bursts of these sizes, which are repeated."""
    ends = np.cumsum(np.resize(sizes, N)) - 1
    last = np.minimum(ends[np.searchsorted(ends, NUMBERS)], N - 1)
    delays = np.random.default_rng(0).exponential(jitter, N)
    return EXACT[last] + delays[last] + 1e-5 * (NUMBERS - last)


@both_clocks
@pytest.mark.parametrize(
    ("sizes", "chunk"), [([2], 50), ([9], 4), ([25], 7), ([120], 50), ([8, 12, 10, 9, 14], 7)]
)
def test_a_burst_is_dated_by_its_last_sample(clock, sizes, chunk):
    placed = clock(stamped_on_arrival(sizes), chunk=chunk)
    assert (placed.after_gaps, placed.n_lost) == ([], 0)
    assert len(placed.samples) >= N - max(sizes)
    assert max(abs(placed.at(EXACT[n]) - n) for n in range(10, N - 200, 50)) <= 1


@both_clocks
@pytest.mark.parametrize("size", [9, 25, 120])
def test_a_lost_burst_is_found(clock, size):
    first = 5400 - 5400 % size
    placed = clock(stamped_on_arrival([size]), np.delete(NUMBERS, slice(first, first + size)))
    assert placed.after_gaps == [first + size]
    assert abs(placed.n_lost - size) <= 1
    assert abs(placed.at(EXACT[7000]) - 7000) <= 1


@pytest.mark.parametrize("chunk", [3, 13, 5000])
def test_a_trigger_channel_has_the_same_steps(chunk):
    codes = np.zeros(3000, np.int64)
    for start, code in [(100, 1), (400, 3), (410, 2), (900, 3), (2000, 1)]:
        codes[start : start + 10] = code
    codes[899] = 1  # one line of a parallel port switches first
    found, starts = trigger_steps(codes, SFREQ)
    assert starts.tolist() == [100, 400, 410, 899, 2000]
    sent, channel = np.where(codes, codes, -1.0), TriggerChannel(SFREQ)
    sent[2003:2006] = np.nan
    heard = [each for at in range(0, 3000, chunk) for each in channel.add(sent[at : at + chunk])]
    assert heard == list(zip(starts, map(str, found), strict=True))


@both_clocks
def test_a_stall_that_catches_up_loses_nothing(clock):
    times = EXACT.copy()
    times[3000:3300] = EXACT[3300] - 1e-5 * np.arange(300, 0, -1)
    placed = clock(times)
    assert (len(placed.samples), placed.after_gaps, placed.at(EXACT[3100])) == (N, [], 3100)


@both_clocks
@pytest.mark.parametrize("n_lost", [0, 30])
@pytest.mark.parametrize("factor", [0.99, 1.0002, 1.01])
def test_a_clock_that_drifts_is_followed(clock, factor, n_lost):
    times = 5000 + factor * NUMBERS / SFREQ
    placed = clock(times, np.delete(NUMBERS, slice(5000, 5000 + n_lost)))
    assert (len(placed.samples), placed.n_lost) == (N - n_lost, n_lost)
    assert placed.at(times[9000]) == 9000


def file_trials(signal, sfreq, markers, paradigm="mi"):
    """Return the unfiltered trials of one second, and the warnings."""
    samples, names = zip(*markers, strict=True)
    keys = {"source": "simulated", "paradigm": paradigm, "window": (0, 1), "band": None}
    settings = resolve_settings(keys | {"events": EVENTS, "resample": None})
    findings = Findings()
    run = recording(signal, sfreq, names, samples=np.array(samples))
    return cut_trials(run, settings, findings), " ".join(findings.messages())


def file_second(signal, sfreq):
    return file_trials(signal, sfreq, [(sfreq, "a")])[0]["X"][0]


def stream_second(signal, sfreq):
    bridge = ZeroRows(len(signal), sfreq)
    chunks = np.array_split(signal, 100, axis=1)
    return np.hstack([bridge(chunk) for chunk in chunks])[:, sfreq : 2 * sfreq]


@pytest.mark.parametrize("second", [file_second, stream_second])
@pytest.mark.parametrize(("sfreq", "longest"), [(40, 1), (128, 2), (250, 5), (1000, 20)])
def test_zeros_are_bridged_for_20_ms_and_no_longer(second, sfreq, longest):
    signal = np.random.default_rng(0).normal(0, 10, (2, 3 * sfreq))
    signal[0, sfreq + 2] = 0  # in one channel, it is a value
    start = sfreq + 10
    expected = signal.copy()
    expected[:, start : start + longest] = signal[:, [start - 1]]
    signal[:, start : start + longest] = 0
    np.testing.assert_allclose(second(signal, sfreq), expected[:, sfreq : 2 * sfreq], atol=1e-4)
    signal[:, start + longest] = 0
    assert np.isnan(second(signal, sfreq)[:, 10 + longest]).all()


@pytest.mark.parametrize(
    ("paradigm", "later", "marker", "n_in_file", "n_live"),
    [
        ("mi", 0, "a", 1, 1),
        ("mi", 1, "also_a", 1, 1),
        ("mi", 2, "also_a", 2, 2),
        ("mi", 2, "b", 2, 2),
        ("mi", 62, "a", 2, 1),
        ("mi", 63, "a", 2, 2),
        ("p300", 7, "a", 2, 1),
        ("p300", 8, "a", 2, 2),
    ],
)
def test_a_file_warns_of_just_the_repeats_that_a_stream_drops(
    paradigm, later, marker, n_in_file, n_live
):
    sent = [(500, "a"), (500 + later, marker)]
    signal = np.random.default_rng(0).normal(0, 10, (2, 1000))
    fields, warnings = file_trials(signal, SFREQ, sent, paradigm)
    assert len(fields["X"]) == n_in_file
    assert ("1 marker(s) repeat" in warnings) == (n_live < n_in_file)

    info = fields["info"]
    reader, cues = MarkerReader(info, SFREQ, info.markers), Cues(info.markers, memory=1000)
    cues.add(reader.without_repeats(sent))
    assert [cue.sample for cue in cues.take(1000)] == list(fields["onset"][:n_live])
