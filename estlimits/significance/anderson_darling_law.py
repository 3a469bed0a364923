"""From the Anderson-Darling statistic to a FAP.

Between 0.001 and 0.25 it is the interpolation of Scholz and Stephens's table, as in SciPy. Outside,
where SciPy clips, it is the statistic's limiting law, scaled to join on.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from estlimits._tools.arrays import Floats

_LEVELS = np.array([0.25, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001])
# Their table 2, for two samples: the standardised statistic at each level.
_CRITICAL = np.array([0.325, 1.226, 1.961, 2.718, 3.752, 4.592, 6.546])
_LIMITING_SIGMA = math.sqrt(2 * (math.pi**2 - 9) / 3)


def fap_of_statistic(statistic: Floats, sizes: Floats, background_size: float) -> Floats:
    standardised = (statistic - 1) / _sigma(sizes, background_size)
    edge = np.clip(standardised, _CRITICAL[0], _CRITICAL[-1])
    at_edge = np.exp(np.polyval(np.polyfit(_CRITICAL, np.log(_LEVELS), 2), edge))
    log_tail, log_tail_at_edge = (
        limiting_log_tail(1 + _LIMITING_SIGMA * t) for t in (standardised, edge)
    )
    smaller = at_edge * np.exp(log_tail - log_tail_at_edge)
    larger = 1 - (1 - at_edge) * np.expm1(log_tail) / np.expm1(log_tail_at_edge)
    return np.where(standardised < edge, larger, smaller)


def limiting_log_tail(statistic: Floats) -> Floats:
    """ln P(A² > statistic) for large samples."""
    log_grid, log_scaled_tail = _limiting_table()
    statistic = np.maximum(statistic, math.exp(log_grid[0]))
    return np.minimum(np.interp(np.log(statistic), log_grid, log_scaled_tail) - statistic, 0)


@cache
def _limiting_table() -> tuple[Floats, Floats]:
    """ln z and ln(e^z P(A² > z)), by Smirnov's alternating integrals.

    A² is Σ χ²₁ / j(j+1). With y = j(j+1) for a real j, the k-th integral runs over j from 2k − 1
    to 2k, and j = 2k − 1 + sin²θ takes away the singularity at each end.
    """
    z = np.geomspace(0.02, 800, 2000)
    theta = (np.arange(200) + 0.5) * math.pi / 400
    tail = np.zeros_like(z)
    for k in range(1, 30):
        j = 2 * k - 1 + np.sin(theta) ** 2
        y = j * (j + 1)
        weight = (
            (2 * j + 1)
            * np.sin(2 * theta)
            / np.sqrt(y * np.sin(math.pi * np.sin(theta) ** 2) / math.pi)
        )
        # Elsewhere the term is lost in rounding.
        matters = z * (1 - y[0] / 2) > -60
        tail[matters] += (-1) ** (k + 1) * np.exp(np.outer(z[matters], 1 - y / 2)) @ weight / 400
    return np.log(z), np.log(tail)


def _sigma(m: Floats, n: float) -> Floats:
    """The statistic's standard deviation under noise: their equation 4, for two samples."""
    total = m + n
    inverse_sizes = 1 / m + 1 / n
    h = special.psi(total) + np.euler_gamma
    # Their double sum g, in closed form.
    g = math.pi**2 / 6 - special.polygamma(1, total) - 2 * h / total
    a = (4 * g - 6) + (10 - 6 * g) * inverse_sizes
    b = 4 * (2 * g - 4) + 16 * h + (2 * g - 14 * h - 4) * inverse_sizes - 8 * h + 4 * g - 6
    c = 4 * (6 * h + 2 * g - 2) + 2 * (4 * h - 4 * g + 6) + (2 * h - 6) * inverse_sizes + 4 * h
    d = 4 * (2 * h + 6) - 8 * h
    return np.sqrt(
        (((a * total + b) * total + c) * total + d) / ((total - 1) * (total - 2) * (total - 3))
    )
