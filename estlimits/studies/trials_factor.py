"""The trials-factor study: what does testing k thresholds cost?"""

from collections.abc import Sequence

import numpy as np

from estlimits._tools.units import QuantityLike
from estlimits.measurements import Background, Search
from estlimits.measurements.search import as_search
from estlimits.significance.count_distributions import count_distribution
from estlimits.significance.event_stacking import check_k, stacked_fap
from estlimits.studies.result import Study, check_count

_LEVELS = np.geomspace(1e-8, 0.9, 400)


def trials_factor(
    background: Background | Search,
    *,
    livetime: QuantityLike | None = None,
    ks: Sequence[int] = (3, 5, 10),
    prior: str = "jeffreys",
) -> Study:
    """Find what the Event Stacking Test pays for trying k thresholds.

    The effective trials factor is the test's false-alarm probability (FAP) over the smallest FAP of
    any one threshold. It is at most k, which is Bonferroni's correction.

    Parameters
    ----------
    background, livetime
        These are as for `estlimits.upper_limit`.
    ks : sequence of int, default (3, 5, 10)
        The values of k to try.
    prior : str, default "jeffreys"
        This is as for `estlimits.EventStackingTest`.

    Returns
    -------
    Study
        Each row has the factor `etf` at one `k` and `fap_min`.

    Examples
    --------
    >>> background = el.Background(range(1000), "100 yr")
    >>> print(el.studies.trials_factor(background, livetime="1 yr", ks=[3]).findings[0])
    k = 3: the trials factor is at most 2.71, against Bonferroni's 3
    """
    check_count("the number of values of k", len(ks), 1, 20)
    search = as_search(background, livetime)
    noise = count_distribution(search.background, search.livetime, prior)
    rows = []
    findings = []
    largest = {}
    for k in ks:
        check_k(k)
        factors: dict[float, float] = {}
        for bounds in noise.critical(_LEVELS, k):
            # A zero-lag can have only certain values of FAP_min; take the largest within the level.
            is_reachable = bounds >= 0
            event_counts = np.flatnonzero(is_reachable) + 1
            single_faps = noise.fap(bounds[is_reachable], event_counts)
            fap_min = float(single_faps.max(initial=0))
            if fap_min:
                factors[fap_min] = stacked_fap(bounds, noise) / fap_min
        rows += [{"k": k, "fap_min": fap_min, "etf": etf} for fap_min, etf in factors.items()]
        largest[str(k)] = max(factors.values(), default=None)
        if factors:
            findings.append(
                f"k = {k}: the trials factor is at most {max(factors.values()):.2f}, against "
                f"Bonferroni's {k}"
            )
    drop_out = 0.0
    if all(part.background is not None for part in search.parts):
        loudest_bound = noise.after(np.array(-1))
        drop_out = float(noise.fap(loudest_bound, 1))
    if drop_out:
        findings.append(
            f"one event alone cannot reach a FAP below {drop_out:.2g} against this background, so "
            "the trials factor falls there"
        )
    summary = {"largest_etf": largest, "first_threshold_drops_out": drop_out, "prior": prior}
    return Study(name="trials-factor", findings=findings, summary=summary, rows=rows)
