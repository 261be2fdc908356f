"""The compiled loops behind `fused`.

A signal has shape (n_channels, n_groups, n_times, LANES): a group is LANES trials, and
``x[c, g]`` is one channel of them, a series that stays in the cache while a kernel works on it.
Kernels allocate nothing: they fill their last arguments.

Each thread calls a kernel with its `team`, (its number, the number of threads), and has its own
row of the scratch arrays. No sum is divided among threads, so their number changes no result.
"""

# Numba infers the types.
# mypy: allow-untyped-defs

import math

from numba import uintp

from eegtl.networks.fast.lanes import (
    LANES,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    FourInts,
    Kernel,
    TwoInts,
    exp_negative,
    fill,
    helper,
    if_less,
    load,
    prefetch,
    total,
    transpose,
    vectors,
)

ELU_MEAN, ELU_MAX, SQUARE_MEAN = range(3)


@helper
def _share(count, team):
    """Return this thread's part of ``range(count)``."""
    thread, n_threads = team
    return range(count * thread // n_threads, count * (thread + 1) // n_threads)


@Kernel
def to_lanes(team: TwoInts, trials: Floats3, x: Floats4) -> None:
    """Lay out `trials` (n_trials, n_channels, n_times) as a signal, with zeros in unused lanes."""
    n_trials, n_channels, n_times = trials.shape
    signal, n_whole = vectors(x), n_times - n_times % LANES
    for c in _share(n_channels, team):
        for g in range(x.shape[1]):
            first, n_used = g * LANES, min(LANES, n_trials - g * LANES)
            for t in range(0, n_whole, LANES):
                square = signal[c, g, t:]
                for lane in range(LANES):
                    start = ((first + lane) * n_channels + c) * n_times + t
                    square[lane] = load(trials, start) if lane < n_used else fill(0)
                transpose(square)
            for t in range(n_whole, n_times):
                for lane in range(LANES):
                    x[c, g, t, lane] = trials[first + lane, c, t] if lane < n_used else 0


@helper
def _times(z, cos, sin):
    return z[0] * cos - z[1] * sin, z[0] * sin + z[1] * cos


@helper
def _butterfly(a, b):
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@helper
def _log2(n):
    depth = 0
    while n >> depth > 1:
        depth += 1
    return depth


@helper
def _quartet(k, level):
    """Return the k-th four positions that are ``2**level`` apart, unsigned for quicker indexing."""
    span, first = 1 << level, k + (3 * (k >> level) << level)
    return uintp(first), uintp(first + span), uintp(first + 2 * span), uintp(first + 3 * span)


@helper
def _transform(block, roots, ahead):
    """Replace a real block of 2n samples by its spectrum: n real parts, then n imaginary ones.

    Read as a polynomial, the block is evaluated at n roots of ``z**(2 * n) = -1``, no two of them
    conjugate. Node k of a tree splits a remainder modulo ``z**(2 * span) - w**2`` into those
    modulo ``z**span - w`` and ``z**span + w``, where w is ``roots[k]``. A pass descends two levels.
    The memory bus would be idle meanwhile, so it fetches `ahead`, the series that is needed next.
    """
    n = len(block) // 2
    real, imag, depth, n_fetched = block[:n], block[n:], _log2(n), 0
    for level in range(depth - 2, -1, -2):
        for k in range(n // 4):
            for _ in range(3):
                prefetch(ahead, n_fetched)
                n_fetched += 1
            (a, b, c, d), node = _quartet(k, level), (n // 4 + k) >> level
            w, u = roots[uintp(node)], roots[uintp(2 * node)]
            p, r = _butterfly((real[a], imag[a]), _times((real[c], imag[c]), w[0], w[1]))
            q, s = _butterfly((real[b], imag[b]), _times((real[d], imag[d]), w[0], w[1]))
            q, s = _times(q, u[0], u[1]), _times(s, -u[1], u[0])
            (real[a], imag[a]), (real[b], imag[b]) = _butterfly(p, q)
            (real[c], imag[c]), (real[d], imag[d]) = _butterfly(r, s)
    for k in range(depth % 2 * n // 2):  # a level may be left
        a, b, w = 2 * k, 2 * k + 1, roots[uintp(n // 2 + k)]
        q = _times((real[b], imag[b]), w[0], w[1])
        (real[a], imag[a]), (real[b], imag[b]) = _butterfly((real[a], imag[a]), q)


@helper
def _transform_back(block, roots, ahead):
    """The transpose of `_transform`, which is n times its inverse."""
    n = len(block) // 2
    real, imag, depth, n_fetched = block[:n], block[n:], _log2(n), 0
    for k in range(depth % 2 * n // 2):
        a, b, w = 2 * k, 2 * k + 1, roots[uintp(n // 2 + k)]
        (real[a], imag[a]), q = _butterfly((real[a], imag[a]), (real[b], imag[b]))
        real[b], imag[b] = _times(q, w[0], -w[1])
    for level in range(depth % 2, depth - 1, 2):
        for k in range(n // 4):
            for _ in range(3):
                prefetch(ahead, n_fetched)
                n_fetched += 1
            (a, b, c, d), node = _quartet(k, level), (n // 4 + k) >> level
            w, u = roots[uintp(node)], roots[uintp(2 * node)]
            w_cos, w_sin = w[0], w[1]
            p, q = _butterfly((real[a], imag[a]), (real[b], imag[b]))
            r, s = _butterfly((real[c], imag[c]), (real[d], imag[d]))
            q, s = _butterfly(_times(q, u[0], -u[1]), _times(s, -u[1], -u[0]))
            (real[a], imag[a]), r = _butterfly(p, r)
            real[b], imag[b] = q
            real[c], imag[c] = _times(r, w_cos, -w_sin)
            real[d], imag[d] = _times(s, w_cos, -w_sin)


@helper
def _cut(series, start, width, block):
    """Copy `width` samples from `start` on into `block`, with zeros wherever there are none."""
    first, last = max(-start, 0), max(min(width, len(series) - start), 0)
    samples = series[max(start, 0) :]
    for t in range(first):
        block[t] = fill(0)
    for t in range(last - first):
        block[first + t] = samples[t]
    for t in range(last, len(block)):
        block[t] = fill(0)


@helper
def _paste(block, start, width, overlap, series):
    """The transpose of `_cut`. The first `overlap` samples are added, the rest overwrite."""
    first, last = max(-start, 0), max(min(width, len(series) - start), 0)
    samples = series[max(start, 0) :]
    for t in range(last - first):
        samples[t] = samples[t] + block[first + t] if first + t < overlap else block[first + t]


@helper
def _add_product(sums, z, cos, sin):
    return sums[0] + z[0] * cos - z[1] * sin, sums[1] + z[0] * sin + z[1] * cos


@Kernel
def convolve(
    team: TwoInts,
    x: Floats4,
    responses: Floats3,
    roots: Floats2,
    cuts: FourInts,
    first_row: int,
    scratch: Floats4,
    spectra: Floats4,
    y: Floats4,
) -> None:
    """Convolve across channels, in rows from `first_row` on. A row is one block of one group.

    `cuts` is (n_blocks, step, samples taken from `x`, samples given to `y`). `responses` has
    shape (n_out, length, n_in), and the input's `spectra` (n_frequencies, n_rows, 2 * n_in,
    LANES) are kept; in both, real and imaginary parts alternate.
    """
    thread, n_threads = team
    x, blocks, spectra, y = vectors(x), vectors(scratch)[thread], vectors(spectra), vectors(y)
    n_blocks, step, taken, given = cuts
    n, first, second = len(spectra), blocks[0], blocks[1]
    together = n_blocks if len(y) and given > step else 1  # rows whose outputs overlap
    for row in range(spectra.shape[1]):
        if (first_row + row) // together % n_threads != thread:
            continue
        g, b = divmod(first_row + row, n_blocks)
        for i in range(len(x)):
            _cut(x[i, g], b * step, taken, first)
            _transform(first, roots, x[min(i + 1, len(x) - 1), g, b * step :])
            for f in range(n):
                spectra[f, row, 2 * i], spectra[f, row, 2 * i + 1] = first[f], first[n + f]
        for o in range(0, len(y), 2):  # two outputs at once fill the registers of AVX2
            h, k = responses[o], responses[min(o + 1, len(y) - 1)]
            for f in range(n):
                p = q = fill(0), fill(0)
                for i in range(len(x)):
                    z = spectra[f, row, 2 * i], spectra[f, row, 2 * i + 1]
                    p = _add_product(p, z, h[2 * f, i], h[2 * f + 1, i])
                    q = _add_product(q, z, k[2 * f, i], k[2 * f + 1, i])
                (first[f], first[n + f]), (second[f], second[n + f]) = p, q
            for j in range(min(2, len(y) - o)):
                _transform_back(blocks[j], roots, y[o + j, g, b * step :])
                _paste(blocks[j], b * step, given, given - step if b else 0, y[o + j, g])


@helper
def _add_correlation(sums, a, b):
    return sums[0] + a[0] * b[0] + a[1] * b[1], sums[1] + a[1] * b[0] - a[0] * b[1]


@Kernel
def response_gradient(
    team: TwoInts, by_products: Floats4, spectra: Floats4, by_responses: Floats3
) -> None:
    """Fill `by_responses` (length, n_out, n_in), given spectra as `convolve` keeps them."""
    by_products, spectra = vectors(by_products), vectors(spectra)
    _, n_out, n_in = by_responses.shape
    for f in _share(len(spectra), team):
        a, b, real, imag = by_products[f], spectra[f], by_responses[2 * f], by_responses[2 * f + 1]
        for pair in range((n_out + 1) // 2):
            o, next_o = 2 * pair, max(0, min(2 * pair + 1, n_out - 1))
            for i in range(n_in):
                p = q = fill(0), fill(0)
                for row in range(len(b)):
                    z = b[row, 2 * i], b[row, 2 * i + 1]
                    p = _add_correlation(p, (a[row, 2 * o], a[row, 2 * o + 1]), z)
                    q = _add_correlation(q, (a[row, 2 * next_o], a[row, 2 * next_o + 1]), z)
                real[o, i], imag[o, i] = total(p[0]), total(p[1])
                real[next_o, i], imag[next_o, i] = total(q[0]), total(q[1])


@Kernel
def filter_forward(
    team: TwoInts,
    x: Floats4,
    responses: Floats2,
    roots: Floats2,
    step: int,
    padding: int,
    scratch: Floats3,
    spectra: Floats4,
    y: Floats4,
) -> None:
    """Filter each channel with its own response, which is laid out as a block's spectrum.

    The blocks' `spectra`, shape (n_channels, n_rows, length, LANES), are kept.
    """
    x, block, spectra, y = vectors(x), vectors(scratch)[team[0]], vectors(spectra), vectors(y)
    n, n_blocks = len(block) // 2, spectra.shape[1] // x.shape[1]
    for c in _share(len(x), team):
        for row in range(spectra.shape[1]):
            (g, b), spectrum = divmod(row, n_blocks), spectra[c, row]
            _cut(x[c, g], b * step - padding, 2 * n, spectrum)
            _transform(spectrum, roots, y[c, g, b * step :])
            for f in range(n):
                prefetch(spectrum, 2 * (n + f))
                prefetch(spectrum, 2 * (n + f) + 1)
                cos, sin = responses[c, f], responses[c, n + f]
                block[f], block[n + f] = _times((spectrum[f], spectrum[n + f]), cos, sin)
            _transform_back(block, roots, x[c, g, max(b * step - padding + 2 * n, 0) :])
            _paste(block, b * step, step, 0, y[c, g])


@Kernel
def filter_backward(
    team: TwoInts,
    by_y: Floats4,
    spectra: Floats4,
    responses: Floats2,
    roots: Floats2,
    step: int,
    padding: int,
    scratch: Floats3,
    by_responses: Floats3,
    by_x: Floats4,
) -> None:
    """Add each lane's gradient to `by_responses`, and fill `by_x`."""
    by_y, spectra, block = vectors(by_y), vectors(spectra), vectors(scratch)[team[0]]
    by_responses, by_x = vectors(by_responses), vectors(by_x)
    n, n_blocks = len(block) // 2, spectra.shape[1] // by_y.shape[1]
    for c in _share(len(by_y), team):
        for row in range(spectra.shape[1]):
            (g, b), spectrum = divmod(row, n_blocks), spectra[c, row]
            _cut(by_y[c, g], b * step, step, block)
            _transform(block, roots, spectrum)
            for f in range(n):
                prefetch(by_y[c, g], (b + 1) * step + 2 * f)
                prefetch(by_y[c, g], (b + 1) * step + 2 * f + 1)
                real, imag = block[f], block[n + f]
                by_responses[c, f] += real * spectrum[f] + imag * spectrum[n + f]
                by_responses[c, n + f] += imag * spectrum[f] - real * spectrum[n + f]
                cos, sin = responses[c, f], -responses[c, n + f]
                block[f], block[n + f] = _times((real, imag), cos, sin)
            _transform_back(block, roots, by_x[c, g, b * step :])
            _paste(block, b * step - padding, 2 * n, 2 * n - step if b else 0, by_x[c, g])


@helper
def _moments(y, used, n_values):
    """Return the mean and variance of a channel, over the lanes where `used` is 1."""
    mean = variance = 0.0
    for g in range(len(y)):
        sums = fill(0)
        for t in range(y.shape[1]):
            sums += y[g, t]
        mean += total(sums * used[g]) / n_values
    for g in range(len(y)):
        sums = fill(0)
        for t in range(y.shape[1]):
            deviation = y[g, t] - mean
            sums += deviation * deviation
        variance += total(sums * used[g]) / n_values
    return mean, variance


@helper
def _elu(z):
    return if_less(0.0, z, z, exp_negative(z) - 1.0)


@helper
def _filter_block(spectrum, response, roots, block):
    """Fill `block` with the filtered samples of the block that has this spectrum."""
    n = len(block) // 2
    for f in range(n):
        block[f], block[n + f] = _times(
            (spectrum[f], spectrum[n + f]), response[f], response[n + f]
        )
    _transform_back(block, roots, block)


@Kernel
def filter_elu_mix_forward(
    team: TwoInts,
    x: Floats4,
    responses: Floats2,
    shifts: Floats1,
    weights: Floats2,
    roots: Floats2,
    step: int,
    padding: int,
    scratch: Floats4,
    y: Floats4,
) -> None:
    """Add `Plain.filter_elu_mix` to `y`. No more than a block of the filtered signals exists."""
    x, blocks, y = vectors(x), vectors(scratch)[team[0]], vectors(y)
    spectrum, block, depth = blocks[0], blocks[1], len(weights) // len(responses)
    for g in range(x.shape[1]):
        for start in range(0, y.shape[2], step):
            n_given = min(step, y.shape[2] - start)
            for c in range(len(x)):
                _cut(x[c, g], start - padding, len(spectrum), spectrum)
                _transform(spectrum, roots, x[min(c + 1, len(x) - 1), g, start:])
                for k in _share(len(responses), team):
                    _filter_block(spectrum, responses[k], roots, block)
                    shift = fill(shifts[k])
                    for t in range(n_given):
                        block[t] = _elu(block[t] + shift)
                    for o in range(k * depth, (k + 1) * depth):
                        series, weight = y[o, g, start:], fill(weights[o, c])
                        for t in range(n_given):
                            series[t] += block[t] * weight


@Kernel
def filter_elu_mix_backward(
    team: TwoInts,
    by_y: Floats4,
    x: Floats4,
    responses: Floats2,
    shifts: Floats1,
    weights: Floats2,
    roots: Floats2,
    step: int,
    padding: int,
    scratch: Floats4,
    by_responses: Floats3,
    by_shifts: Floats2,
    by_weights: Floats3,
    by_x: Floats4,
) -> None:
    """Filter each block again, and add each lane's gradients to the last four arguments.

    `by_x` may be empty. Otherwise there must be one thread, since it sums over the filters.
    """
    by_y, x, blocks, by_x = vectors(by_y), vectors(x), vectors(scratch)[team[0]], vectors(by_x)
    by_responses, by_shifts = vectors(by_responses), vectors(by_shifts)
    by_weights = vectors(by_weights)
    spectrum, block, slopes, by_block = blocks[0], blocks[1], blocks[2], blocks[3]
    n, depth = len(block) // 2, len(weights) // len(responses)
    for g in range(x.shape[1]):
        for start in range(0, by_y.shape[2], step):
            n_given = min(step, by_y.shape[2] - start)
            for c in range(len(x)):
                _cut(x[c, g], start - padding, 2 * n, spectrum)
                _transform(spectrum, roots, x[min(c + 1, len(x) - 1), g, start:])
                for k in _share(len(responses), team):
                    _filter_block(spectrum, responses[k], roots, block)
                    shift = fill(shifts[k])
                    for t in range(n_given):
                        z = block[t] + shift
                        slopes[t] = slope = exp_negative(z)
                        block[t] = if_less(0.0, z, z, slope - 1.0)
                    for t in range(2 * n):
                        by_block[t] = fill(0)
                    for o in range(k * depth, (k + 1) * depth):
                        by_series, weight = by_y[o, g, start:], fill(weights[o, c])
                        by_weight = by_shift = fill(0)
                        for t in range(n_given):
                            by_z = by_series[t] * weight * slopes[t]
                            by_weight += by_series[t] * block[t]
                            by_shift += by_z
                            by_block[t] += by_z
                        by_weights[o, c] += by_weight
                        by_shifts[k] += by_shift
                    _transform(by_block, roots, by_block)
                    for f in range(n):
                        sums = by_responses[k, f], by_responses[k, n + f]
                        by_responses[k, f], by_responses[k, n + f] = _add_correlation(
                            sums, (by_block[f], by_block[n + f]), (spectrum[f], spectrum[n + f])
                        )
                    if len(by_x):
                        for f in range(n):
                            cos, sin = responses[k, f], -responses[k, n + f]
                            block[f], block[n + f] = _times(
                                (by_block[f], by_block[n + f]), cos, sin
                            )
                        _transform_back(block, roots, block)
                        _paste(block, start - padding, 2 * n, 2 * n, by_x[c, g])


@Kernel
def norm_pool_forward(
    team: TwoInts,
    y: Floats4,
    used: Floats2,
    n_values: int,
    gain: Floats1,
    bias: Floats1,
    eps: float,
    pool: FourInts,
    scratch: Floats3,
    moments: Floats2,
    pooled: Floats4,
) -> None:
    """Batch norm, an activation and a pool, one channel at a time.

    `moments` holds the means and the variances: the batch's are put there, unless `n_values` is
    0. `pool` is (kind, cell, window, stride): each `cell` samples are reduced to one value, and
    a `window` of those is averaged every `stride`.
    """
    y, used, cells, pooled = vectors(y), vectors(used), vectors(scratch)[team[0]], vectors(pooled)
    kind, cell, window, stride = pool
    for c in _share(len(y), team):
        if n_values:
            moments[0, c], moments[1, c] = _moments(y[c], used, n_values)
        mean, shift = fill(moments[0, c]), fill(bias[c])
        scale = fill(gain[c] / math.sqrt(moments[1, c] + eps))
        for g in range(len(used)):
            series = y[c, g]
            for j in range(len(cells)):
                value = fill(-math.inf if kind == ELU_MAX else 0.0)
                for t in range(j * cell, (j + 1) * cell):
                    z = (series[t] - mean) * scale + shift
                    if kind == ELU_MAX:
                        value = if_less(z, value, value, z)
                    else:
                        value += _elu(z) if kind == ELU_MEAN else z * z
                cells[j] = _elu(value) if kind == ELU_MAX else value * (1 / cell)
            for j in range(pooled.shape[2]):
                value = fill(0)
                for k in range(j * stride, j * stride + window):
                    value += cells[k]
                pooled[c, g, j] = value * (used[g] * (1 / window))


@Kernel
def norm_pool_backward(
    team: TwoInts,
    by_pooled: Floats4,
    y: Floats4,
    used: Floats2,
    n_values: int,
    gain: Floats1,
    bias: Floats1,
    eps: float,
    pool: FourInts,
    scratch: Floats3,
    moments: Floats2,
    by_affine: Floats2,
    by_y: Floats4,
) -> None:
    """Fill `by_y`, and `by_affine` with the gradients of the gains and of the biases."""
    by_pooled, y, used = vectors(by_pooled), vectors(y), vectors(used)
    cells, by_y = vectors(scratch)[team[0]], vectors(by_y)
    kind, cell, window, stride = pool
    for c in _share(len(y), team):
        precision = 1 / math.sqrt(moments[1, c] + eps)
        mean, scale, shift = fill(moments[0, c]), fill(gain[c] * precision), fill(bias[c])
        by_gain = by_bias = 0.0
        for g in range(len(used)):
            series, by_z = y[c, g], by_y[c, g]
            for j in range(len(cells)):
                cells[j] = fill(0)
            for j in range(by_pooled.shape[2]):
                for k in range(j * stride, j * stride + window):
                    cells[k] += by_pooled[c, g, j] * (used[g] * (1 / window))
            for j in range(len(cells)):
                if kind == ELU_MAX:
                    best = fill(-math.inf)
                    for t in range(j * cell, (j + 1) * cell):
                        by_z[t] = z = (series[t] - mean) * scale + shift
                        best = if_less(z, best, best, z)
                    left = cells[j] * exp_negative(best)
                    for t in range(j * cell, (j + 1) * cell):
                        by_z[t] = share = if_less(by_z[t], best, 0.0, left)
                        left -= share  # of values that tie, the first takes all
                else:
                    share = cells[j] * (1 / cell)
                    for t in range(j * cell, (j + 1) * cell):
                        z = (series[t] - mean) * scale + shift
                        by_z[t] = share * (exp_negative(z) if kind == ELU_MEAN else z + z)
            for t in range(len(cells) * cell, len(series)):
                by_z[t] = fill(0)
            sums = products = fill(0)
            for t in range(len(series)):
                sums += by_z[t]
                products += by_z[t] * (series[t] - mean)
            by_gain += total(products) * precision
            by_bias += total(sums)
        by_affine[0, c], by_affine[1, c] = by_gain, by_bias

        # The batch's mean and variance depend on every value too.
        weight = 1 / n_values if n_values else 0.0
        level, slope = fill(by_bias * weight), fill(by_gain * precision * weight)
        for g in range(len(used)):
            series, by_z, factor = y[c, g], by_y[c, g], scale * used[g]
            for t in range(len(series)):
                by_z[t] = (by_z[t] - level - (series[t] - mean) * slope) * factor
