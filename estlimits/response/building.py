"""Builds a search's response from its calculators and reweighted injections."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats, Ints, first_reached
from estlimits._tools.units import in_solar_masses
from estlimits._tools.version import __version__
from estlimits.doubts import Doubt
from estlimits.limits.calculator import LimitCalculator
from estlimits.limits.criteria import Criterion
from estlimits.limits.exact import BinMeans
from estlimits.measurements.campaign import BoundCampaign, BoundInjections
from estlimits.population.geometry import injection_distances, level_distance
from estlimits.population.sources import UniformSources
from estlimits.population.weighted_injections import Contribution, WeightedInjections
from estlimits.response.record import (
    FARTHEST_POINT,
    STEP,
    CodedDoubt,
    Curve,
    Defaults,
    Detection,
    PeriodResponse,
    Response,
    Row,
    Table,
    TooLargeError,
    WaveformResponse,
    within_format,
)
from estlimits.sensitivities.efficiency import Efficiency
from estlimits.significance.region import Region
from estlimits.significance.weighted_stacking import ScoreRule

_DIGITS = 6
_DIGITS_OF_SQUARES = 3
_DECIMALS_OF_SHARES = 5
_SOLAR_MASS = 1 * u.Msun
# These concern uniform sources of the run's energy. A recast checks its own population.
OF_THE_RUNS_SOURCES = ("euclidean", "faint-end", "loud-end", "few-injections", "no-limit")


@within_format()
def build_response(
    calculators: Mapping[str, LimitCalculator],
    campaigns: Sequence[BoundCampaign],
    signals: Mapping[str, Sequence[WeightedInjections]],
    efficiencies: Mapping[str, Sequence[Mapping[str, Efficiency]]],
    sources: UniformSources,
    simulated: list[str],
) -> Response:
    """Build the response of the tests that have an exact solution, of which there must be one."""
    exact = {
        test: calculator
        for test, calculator in calculators.items()
        if calculator.solvable is not None
    }
    detections = {}
    regions = {}
    for key, (calculator, criterion) in criteria_of(calculators).items():
        region = criterion.region
        assert region is not None
        noise = region.noise_in_bins(calculator.noise_for(criterion), criterion.livetime)
        regions[key] = region
        detections[key] = _detection(region, noise, criterion.relative)
    first = next(iter(exact.values()))
    method = first.method
    return Response(
        estlimits=__version__,
        simulated=simulated,
        kind=cast(Any, method.kind),
        fap_threshold=method.fap_threshold,
        years=first.search.livetime.to_value(u.yr),
        defaults=Defaults(
            energy_msun=in_solar_masses(sources.energy),
            cosmology=sources.cosmology,
            confidence=method.confidence,
            systematics=cast(Any, method.systematics),
            calibration_error=method.calibration_error,
        ),
        doubts=[],
        tests=list(exact),
        detections=detections,
        waveforms=[
            _waveform(
                campaign, signals[campaign.name], efficiencies[campaign.name], regions, detections
            )
            for campaign in campaigns
        ],
    )


def with_doubts(response: Response, doubts: Iterable[Doubt]) -> Response:
    """Add the codes of the run's doubts that hold for any population."""
    coded = [
        CodedDoubt(
            code=doubt.code, direction=doubt.direction, waveform=doubt.waveform, test=doubt.test
        )
        for doubt in doubts
        if doubt.code not in OF_THE_RUNS_SOURCES
    ]
    return response.model_copy(update={"doubts": list(dict.fromkeys(coded))})


def criteria_of(
    calculators: Mapping[str, LimitCalculator],
) -> dict[str, tuple[LimitCalculator, Criterion]]:
    """Give each exact test's criteria with its calculator, by their keys in the `detections`."""
    criteria = {}
    for test, calculator in calculators.items():
        if calculator.solvable is None:
            continue
        criteria[test] = (calculator, calculator.criterion)
        if calculator.observed is not None:
            criteria[f"{test}/null"] = (calculator, calculator.null_criterion)
        if calculator.lower_criterion is not None:
            criteria[f"{test}/lower"] = (calculator, calculator.lower_criterion)
    return criteria


def _detection(region: Region, noise: Floats, relative: bool) -> Detection:
    """Record a region's rule, with the mean noise in its bins."""
    rule = region.rule
    means = np.maximum(noise, 0).tolist()
    if isinstance(rule, ScoreRule):
        return Detection(
            noise=means, scores=rule.scores.tolist(), score=int(rule.needed), relative=relative
        )
    return Detection(noise=means, needed=rule.enough.tolist(), relative=relative)


def _waveform(
    campaign: BoundCampaign,
    signals: Sequence[WeightedInjections],
    efficiencies: Sequence[Mapping[str, Efficiency]],
    regions: Mapping[str, Region],
    detections: Mapping[str, Detection],
) -> WaveformResponse:
    """Tabulate what each period sees of one waveform. The sequences are by period."""
    frequency_hz = None
    if not campaign.in_distance:
        frequency_hz = u.Quantity(campaign.first.frequency).to_value(u.Hz)
    periods = [
        _period(bound, weighted, curves, regions, detections)
        for bound, weighted, curves in zip(campaign.periods, signals, efficiencies, strict=True)
    ]
    return WaveformResponse(
        name=campaign.name,
        in_distance=campaign.in_distance,
        frequency_hz=frequency_hz,
        emission=campaign.emission,
        energy_msun=None if campaign.energy is None else in_solar_masses(campaign.energy),
        periods=periods,
    )


def _period(
    bound: BoundInjections,
    signals: WeightedInjections,
    efficiencies: Mapping[str, Efficiency],
    regions: Mapping[str, Region],
    detections: Mapping[str, Detection],
) -> PeriodResponse:
    """Tabulate what one period sees of one waveform, for sources of one solar mass."""
    injections = bound.injections
    is_grid = injections.distribution == "grid"
    _, nearest, farthest = injection_distances(injections, _SOLAR_MASS, None)
    # The distance in Mpc at which the loudness is 1.
    scale = 1e3 * level_distance(injections, _SOLAR_MASS, None)
    has_one_scale = injections.frequencies is None
    curves = {}
    if has_one_scale:
        curves = {key: _curve(efficiency, scale) for key, efficiency in efficiencies.items()}
    return PeriodResponse(
        period=bound.period,
        years=bound.years,
        nearest=1e3 * nearest,
        farthest=1e3 * farthest if farthest < math.inf else None,
        injected=None if is_grid else injections.injected,
        hrss_at_1_mpc=scale if has_one_scale and not injections.in_distance else None,
        exposure=_exposure(signals, regions, detections),
        curves=curves,
    )


def _exposure(
    signals: WeightedInjections, regions: Mapping[str, Region], detections: Mapping[str, Detection]
) -> dict[str, Table]:
    """Tabulate the exposure in each bin of each region, along the axis of distance.

    Each found signal adds its years times its width in ln distance to the two nearest points.
    """
    found = np.flatnonzero(~np.isnan(signals.statistic))
    distance = signals.distance[found]
    widths = signals.exposure[found] / (4 * math.pi * distance**3)
    if signals.volume_factors is not None:
        widths /= signals.volume_factors[found]
    masses = 1.0 if signals.energy is None else in_solar_masses(signals.energy)
    position = np.log(1e3 * distance / math.sqrt(masses)) / STEP
    if np.any(np.abs(position) >= FARTHEST_POINT):
        raise TooLargeError(
            "some injections lie nearer than 1e-21 Mpc or past 1e21; check their unit"
        )
    point = np.floor(position).astype(np.int64)
    upper_share = position - point
    first = 0
    size = 0
    if len(point):
        first = int(point.min())
        size = int(np.ptp(point)) + 2

    def summed(amounts: Floats, bin_index: Ints, bins: int) -> Floats:
        """Sum by bin and point. Signals with the index `bins` are in no bin, and are dropped."""
        cell = bin_index * size + point - first
        cells = np.append(cell, cell + 1)
        shared = np.append(amounts * (1 - upper_share), amounts * upper_share)
        sums = np.bincount(cells, shared, (bins + 1) * size).astype(float)
        return sums.reshape(bins + 1, size)[:-1]

    tables = {}
    for key, region in regions.items():
        bins = len(region.cuts)
        bin_index = first_reached(region.cuts, signals.statistic[found]).astype(np.int64)
        values = summed(widths, bin_index, bins)
        squares = summed(widths**2, bin_index, bins)
        factor = _variance_factor(signals, region, detections[key])
        tables[key] = _table(values, factor * squares, first)
    return tables


def _variance_factor(signals: WeightedInjections, region: Region, detection: Detection) -> float:
    """Find the factor on the squares of a grid's slices that gives the error of uniform sources.

    The slices of one injection move together, and filling in the grid has an error too.
    """
    if signals.interpolation is None:
        return 1.0
    exposure = np.diff(signals.exposure_from(region.cuts), prepend=0.0)
    if not exposure.any():
        return 1.0
    bins = BinMeans(region.rule, np.array(detection.noise), exposure)
    gradient = bins.signal_gradient(bins.solve(0.9, relative=True))
    contribution = Contribution.from_bins(signals, region.cuts, gradient)
    variance = (contribution.relative_error * contribution.total) ** 2
    return variance / float(np.sum(contribution.exposure**2))


def _curve(efficiency: Efficiency, scale: float) -> Curve:
    """Record an efficiency against rising distance. At `scale` Mpc, a source's loudness is 0."""
    is_told = efficiency.is_told
    shares = np.where(is_told, efficiency.shares, 0)
    errors = np.where(is_told, efficiency.errors, 0)
    widths = np.where(is_told, efficiency.widths, 0)
    return Curve(
        distances=_rounded(scale * np.exp(-efficiency.loudness[::-1]), _DIGITS + 2).tolist(),
        widths=_rounded(widths[::-1], _DIGITS_OF_SQUARES).tolist(),
        shares=shares[:, ::-1].round(_DECIMALS_OF_SHARES).tolist(),
        errors=errors[:, ::-1].round(_DECIMALS_OF_SHARES).tolist(),
    )


def _table(values: Floats, squares: Floats, first: int) -> Table:
    """Round a table, and leave out the zeros at both ends of each row."""
    values = _rounded(values, _DIGITS)
    squares = _rounded(squares, _DIGITS_OF_SQUARES)
    rows = []
    for row_values, row_squares in zip(values, squares, strict=True):
        filled = np.flatnonzero(row_values)
        kept = slice(0, 0)
        if len(filled):
            kept = slice(int(filled[0]), int(filled[-1]) + 1)
        row = Row(
            first=first + kept.start,
            values=row_values[kept].tolist(),
            squares=row_squares[kept].tolist(),
        )
        rows.append(row)
    return Table(rows=rows)


def _rounded(values: Floats, digits: int) -> Floats:
    """Round to significant figures, to be short in JSON. What rounding error left becomes 0."""
    is_real = values > 1e-60
    places = digits - 1 - np.floor(np.log10(np.where(is_real, values, 1)))
    whole = np.rint(values * 10**places)
    power = 10 ** np.abs(places)
    rounded = np.where(places > 0, whole / power, whole * power)
    return np.where(is_real, rounded, 0.0)
