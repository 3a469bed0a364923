"""What testing k thresholds costs."""

from collections.abc import Sequence

import numpy as np

from estlimits._tools.units import QuantityLike, as_livetime
from estlimits.measurements import Background
from estlimits.significance.priors import prior_named
from estlimits.significance.stacking.event_stacking import check_k
from estlimits.significance.stacking.recursion import stacked_fap
from estlimits.studies.result import Study
from estlimits.studies.work import check_count

_LEVELS = np.geomspace(1e-8, 0.9, 400)


def trials_factor(
    background: Background,
    *,
    livetime: QuantityLike,
    ks: Sequence[int] = (3, 5, 10),
    prior: str = "jeffreys",
) -> Study:
    """The effective trials factor FAP / FAP_min against FAP_min, beside Bonferroni's k."""
    check_count("the number of values of k", len(ks), 1, 20)
    law, ratio = prior_named(prior), background.ratio(as_livetime(livetime))
    rows, findings, largest = [], [], {}
    for k in ks:
        check_k(k)
        factors: dict[float, float] = {}
        for level in _LEVELS:
            counts = law.critical_counts(level, k, ratio, background.count)
            # A zero-lag can have only certain values of FAP_min; take the largest within the level.
            reached = law.fap(counts[counts >= 0], np.flatnonzero(counts >= 0) + 1, ratio)
            if fap_min := float(reached.max(initial=0)):
                factors[fap_min] = stacked_fap(counts, law, ratio) / fap_min
        rows += [{"k": k, "fap_min": fap_min, "etf": etf} for fap_min, etf in factors.items()]
        largest[str(k)] = max(factors.values(), default=None)
        if factors:
            findings.append(
                f"k = {k}: the trials factor is at most {max(factors.values()):.2f}, against "
                f"Bonferroni's {k}"
            )
    drop_out = float(law.fap(0, 1, ratio))
    if drop_out:
        findings.append(f"threshold 1 drops out below FAP_min = {drop_out:.2g}")
    summary = {"largest_etf": largest, "first_threshold_drops_out": drop_out, "prior": prior}
    return Study(name="trials-factor", findings=findings, summary=summary, rows=rows)
