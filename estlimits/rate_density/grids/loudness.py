"""A rising map from the statistic to ln amplitude, fitted to the pairs.

The pairs fix the map only up to a ripple with the period of the grid, so it must come from a smooth
family. Many of the family fit about equally well: their mean is used, and their spread is an error.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import boxcox

from estlimits._tools.arrays import Floats

VARIANTS = 6
# The family is a Box-Cox map of each reading of the statistic, with these shifts and powers.
_SHIFTS = np.geomspace(0.02, 20, 22)
_POWERS = np.linspace(-1.5, 2, 36)
# A statistic that saturates may do so this far above its largest value, as a share of its span.
_HEADROOMS = (1e-3, 0.03, 0.3)
# A map whose misfit is larger than the best one's by this share has 1/e of its weight.
_TOLERANCE = 0.1
# Misfits below this are finer than the family's own spacing.
_LEAST_MISFIT = 0.003
# A pair whose step is off by more than this share is an outlier, and counts no further.
_OUTLIER = 0.3
_MAPS_AVERAGED = 48
# The free curve's knots, and the penalty on the square of its second derivative.
_KNOTS, _STIFFNESS = 30, 1e-4


def fit_loudness(
    nodes: Floats, fainter: Floats, louder: Floats, step: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """The map at the rising `nodes`, and a row for each of its VARIANTS. Each is 0 at nodes[0].

    Each pair's statistic went from `fainter` to `louder` over a `step` in ln amplitude.
    """
    weight = weight / weight.sum()
    typical = np.argsort(louder)[np.cumsum(weight[np.argsort(louder)]).searchsorted(0.5)]
    points = np.concatenate([fainter, louder, nodes])
    readings, sizes, misfits = [], [], []
    for reading in _readings(points, nodes[0], nodes[-1]):
        above = reading - reading[-len(nodes)]
        above /= above[len(step) + typical]
        logs = np.log(above[: 2 * len(step)] + _SHIFTS[:, None])[:, None, :]
        size, misfit = _fitted(logs, step, weight)
        readings.append(above[-len(nodes) :])
        sizes.append(size)
        misfits.append(misfit)
    misfit = np.ravel(misfits) + _LEAST_MISFIT
    order = np.argsort(misfit, kind="stable")
    credit = np.cumsum(np.exp((1 - misfit[order] / misfit.min()) / _TOLERANCE))
    chosen = order[credit.searchsorted(_centres(_MAPS_AVERAGED) * credit[-1])]
    which, shift, power = np.unravel_index(chosen, np.shape(misfits))
    maps = boxcox(np.array(readings)[which] + _SHIFTS[shift, None], _POWERS[power, None])
    maps = (maps - maps[:, :1]) * np.ravel(sizes)[chosen, None]
    # Sorted alike in every campaign, so that the errors of periods and classes add up.
    maps = maps[np.argsort(maps[:, nodes.searchsorted(louder[typical]) - 1], kind="stable")]
    return maps.mean(axis=0), maps[(_centres(VARIANTS) * _MAPS_AVERAGED).astype(np.int64)]


def mended(
    loudness: Floats, fainter: Floats, louder: Floats, step: Floats, weight: Floats
) -> Floats:
    """The map, with a free smooth curve added to take up what the family could not fit.

    Here `fainter` and `louder` are the pairs' loudnesses by the map.
    """
    knots = np.linspace(0, louder.max(), _KNOTS)
    hats = np.eye(_KNOTS)
    rises = np.transpose([np.interp(louder, knots, h) - np.interp(fainter, knots, h) for h in hats])
    lacking = step - (louder - fainter)
    weight = weight / weight.sum() / (1 + (lacking / step / (_OUTLIER / 3)) ** 2) ** 2
    bends = np.diff(hats, 2, axis=0)
    normal = rises.T * weight @ rises + _STIFFNESS / knots[1] ** 3 * bends.T @ bends
    added = np.linalg.lstsq(normal[1:, 1:], (rises.T * weight @ lacking)[1:], rcond=None)[0]
    return np.maximum.accumulate(loudness + np.interp(loudness, knots, np.append(0, added)))


def _readings(statistic: Floats, lowest: float, highest: float) -> Iterator[Floats]:
    """As it is; as an inverse false-alarm rate; as a negated one; and as one that saturates."""
    yield statistic
    if lowest > 0:
        yield np.log(statistic)
    if highest < 0:
        yield -np.log(-statistic)
    for headroom in _HEADROOMS:
        yield -np.log1p((lowest - statistic) / ((highest - lowest) * (1 + headroom)))


def _fitted(logs: Floats, step: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """For each shift and power: the factor that makes the rises match the steps, and the misfit."""
    # Single precision is ample for comparing maps, and is faster.
    powers = np.where(np.abs(_POWERS) < 1e-6, 1e-6, _POWERS)[:, None].astype(np.float32)
    steps, weights = step.astype(np.float32), weight.astype(np.float32)
    with np.errstate(all="ignore"):
        mapped = np.expm1(powers * logs.astype(np.float32)) / powers
        rise = np.log((mapped[..., len(step) :] - mapped[..., : len(step)]) / steps)
        rise = np.clip(rise, -50, 50)
        centre = rise @ weights
        for _ in range(3):
            trust = weights / (1 + ((rise - centre[..., None]) / (_OUTLIER / 3)) ** 2)
            centre = np.sum(trust * rise, axis=-1) / trust.sum(axis=-1)
        misfit = np.minimum(np.abs(rise - centre[..., None]), _OUTLIER) @ weights
    return np.exp(-centre.astype(np.float64)), np.nan_to_num(misfit.astype(np.float64), nan=np.inf)


def _centres(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count
