"""How much of a signal's SNR one sine-Gaussian template recovers."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from estlimits._tools.arrays import Floats

Complexes = NDArray[np.complex128]

Q_RANGE = (2.0, 110.0)
_Q_STEPS = 12


def best_matches(frequencies: Floats, signals: Complexes, weight: Floats) -> Floats:
    """For each row of `signals`, the best overlap over a template's frequency, Q, time and phase.

    `weight` is 1 / S(f).
    """
    whitening = np.sqrt(weight / weight.max())
    whitened = signals * whitening
    norms = np.linalg.norm(whitened, axis=1, keepdims=True)
    whitened = (whitened / np.where(norms > 0, norms, 1)).astype(np.complex64)
    share = np.cumsum(np.sum(np.abs(whitened) ** 2, axis=0))
    low, high = frequencies[np.searchsorted(share, share[-1] * np.array([0.005, 0.995]))]

    # A coarse grid for all signals at once, then a fine one around each signal's best.
    best, best_centre, best_q = np.zeros((3, len(signals)))
    for q in np.geomspace(*Q_RANGE, _Q_STEPS):
        start = max(low * (1 - 1 / q), frequencies[1])
        centres = np.geomspace(start, high, math.ceil(2 * q * math.log(high / start)) + 2)
        overlaps = _overlaps(frequencies, whitened, whitening, centres, q, oversampling=1.5)
        better = overlaps.max(axis=1) > best
        best[better], best_q[better] = overlaps.max(axis=1)[better], q
        best_centre[better] = centres[overlaps.argmax(axis=1)][better]
    q_step = (Q_RANGE[1] / Q_RANGE[0]) ** (1 / (_Q_STEPS - 1))
    for row in np.flatnonzero(best):
        centres = best_centre[row] * np.exp(np.linspace(-0.3, 0.3, 7) / best_q[row])
        for q in np.clip(best_q[row] * q_step ** np.linspace(-0.5, 0.5, 5), *Q_RANGE):
            overlaps = _overlaps(
                frequencies, whitened[row : row + 1], whitening, centres, q, oversampling=6
            )
            best[row] = max(best[row], overlaps.max())
    return np.minimum(best, 1.0)


def _overlaps(
    frequencies: Floats,
    whitened: Complexes,
    whitening: Floats,
    centres: Floats,
    q: float,
    oversampling: float,
) -> Floats:
    """A row for each signal and a column for each template, maximised over time and phase."""
    step = frequencies[1]
    width = min(math.ceil(8 * centres.max() / q / step) + 2, len(frequencies))
    first = np.clip(np.rint(centres / step).astype(int) - width // 2, 0, len(frequencies) - width)
    window = first[:, None] + np.arange(width)
    templates = whitening[window] * np.exp(
        -0.5 * (q * (frequencies[window] / centres[:, None] - 1)) ** 2
    )
    templates /= np.maximum(np.linalg.norm(templates, axis=1, keepdims=True), 1e-30)
    templates = np.where(templates > 1e-20, templates, 0).astype(np.float32)
    length = fft.next_fast_len(int(oversampling * width))
    return np.array(
        [np.abs(fft.fft(signal[window] * templates, length)).max(axis=1) for signal in whitened]
    )
