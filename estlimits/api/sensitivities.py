"""Sensitivities and exclusion curves, from arrays."""

import math
from dataclasses import replace

from estlimits._tools.errors import InputError
from estlimits._tools.units import QuantityLike, as_distance
from estlimits.checks import check_campaign
from estlimits.cosmology import EUCLIDEAN, CosmologyLike
from estlimits.doubts import raising_warnings
from estlimits.limits.criteria import Method, fap_threshold_of
from estlimits.measurements.background import Background
from estlimits.measurements.campaign import Campaigns, bind
from estlimits.measurements.search import Search, as_search
from estlimits.measurements.zerolag import ZeroLag
from estlimits.population.sources import UniformSources
from estlimits.results.analysis import Analysis
from estlimits.results.assembly import assemble, assemble_sensitivity, settings_of
from estlimits.sensitivities.exclusion import Exclusion
from estlimits.sensitivities.levels import Sensitivity, Threshold, sensitivity_of
from estlimits.significance.event_stacking import LoudestEventTest
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.registry import Options, as_test


def sensitivity(
    background: Background | Search,
    injections: Campaigns,
    *,
    livetime: QuantityLike | None = None,
    fap_threshold: float | None = None,
    ifar_threshold: QuantityLike | None = None,
    prior: str = "jeffreys",
    threshold: float | None = None,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    cosmology: CosmologyLike = EUCLIDEAN,
    distance: QuantityLike = "10 kpc",
) -> Sensitivity:
    """Measure how faint and how far a single burst can be, and still be found.

    Parameters
    ----------
    background, injections, livetime, energy, emission, cosmology
        These are as for `upper_limit`.
    fap_threshold, ifar_threshold, prior : optional
        They set the default `threshold`, where one event alone has this false-alarm probability
        under this prior. If no event can, the threshold is the loudest background event.
    threshold : float, optional
        An injection counts as found if its statistic exceeds this. In a search of several parts,
        it is each part's own statistic.
    distance : Quantity or str, default "10 kpc"
        The distance at which `energy_50` is quoted.

    Returns
    -------
    Sensitivity
        `hrss_10`, `hrss_50` and `hrss_90` are the amplitudes at which that percentage of bursts is
        found. `energy_50` is the energy at which half are found from `distance`. The rest, such as
        `volume_time` and the efficiency `curve`, is described in docs/saved-results.md.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> print(f"{el.sensitivity(background, injections, livetime='1 yr').hrss_50:.0e}")
    1e-22
    """
    if threshold is not None and math.isnan(threshold):
        raise InputError("the sensitivity's threshold cannot be NaN")
    search = as_search(background, livetime)
    campaign = bind(search, injections, emission)
    sources = UniformSources.of(energy, cosmology)
    # One event alone is a detection where it passes the Loudest Event Test.
    method = Method(
        test=LoudestEventTest(prior=prior),
        fap_threshold=fap_threshold_of(fap_threshold, ifar_threshold, search.livetime),
        ifar_threshold=ifar_threshold,
    )
    signals = sources.reweight_each(campaign)
    found_above = Threshold.of(search, threshold, method.fap_threshold, prior)
    result = sensitivity_of(campaign, signals, found_above, as_distance(distance))
    settings = settings_of(search, [campaign], sources, method, Options(prior=prior))
    return replace(result, context=assemble_sensitivity(result, campaign, signals, settings))


@raising_warnings
def exclusion(
    background: Background | Search,
    injections: Campaigns,
    *,
    livetime: QuantityLike | None = None,
    zerolag: ZeroLag | None = None,
    test: ConsistencyTest | str | None = None,
    fap_threshold: float | None = None,
    ifar_threshold: QuantityLike | None = None,
    confidence: float = 0.9,
    kind: str = "null",
    cautious_ties: bool = True,
    calibration_error: float = 0.0,
    fap_from: str = "auto",
) -> Exclusion:
    """Find the limit on the number of bursts a year, if they all arrive with one amplitude.

    It needs no model of where the sources are. For the Loudest Event Test at 90% confidence, it is
    close to 2.303 / (livetime × efficiency).

    Parameters
    ----------
    background, livetime, zerolag, fap_threshold, ifar_threshold, confidence, kind
        These are as for `upper_limit`.
    cautious_ties, fap_from
        These are as for `upper_limit`.
    injections : Injections or dict
        The simulated signals, which must have been drawn in h_rss.
    test : callable or str, default "est"
        The loudest-event, event-stacking or weighted test.
    calibration_error : float, default 0
        A fractional uncertainty ε moves each limit to an amplitude that is 1 + ε times as large.

    Returns
    -------
    Exclusion
        Its `rate` holds the limit at each amplitude in `hrss`, or NaN where there is none. It also
        has `effective_injections` and `doubts`.

    Examples
    --------
    >>> import numpy as np
    >>> background = el.Background(np.linspace(8, 10, 10_000), "1000 yr")
    >>> hrss = np.geomspace(1e-23, 1e-20, 5000)
    >>> injections = el.Injections.from_hrss(hrss, np.where(hrss > 8e-23, hrss / 1e-23, np.nan),
    ...                                      frequency="2 kHz", distribution="log-uniform")
    >>> print(f"{el.exclusion(background, injections, livetime='1 yr').rate[-1].value:.1f} a year")
    2.3 a year
    """
    search = as_search(background, livetime, zerolag)
    method = Method(
        test=as_test("est" if test is None else test),
        fap_threshold=fap_threshold_of(fap_threshold, ifar_threshold, search.livetime),
        ifar_threshold=ifar_threshold,
        confidence=confidence,
        kind=kind,
        cautious_ties=cautious_ties,
        calibration_error=calibration_error,
        fap_from=fap_from,
    )
    campaign = bind(search, injections)
    analysis = Analysis.of_one(method, campaign, UniformSources.of())
    [(name, calculator)] = analysis.calculators.items()
    if calculator.solvable is None:
        raise InputError(f"rate against amplitude needs a test with an exact solution, not {name}")
    if campaign.in_distance:
        raise InputError("rate against amplitude needs injections in h_rss, not in distance")
    doubts = check_campaign(campaign) + calculator.background_doubts + calculator.zerolag_doubts
    if calculator.observed is not None:
        doubts += calculator.cut_doubts
    doubts += calculator.slide_doubts_on_limit
    curve = analysis.exclusions[campaign.name][name]
    return replace(curve, doubts=tuple(doubts), context=assemble(analysis, []))
