"""The calibration study: does noise reach a FAP as often as the FAP says?"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.seeds import Seed, as_sequence
from estlimits._tools.units import QuantityLike
from estlimits.checks.events import check_thinning
from estlimits.doubts import Doubt, raising_warnings
from estlimits.measurements import Background, Search
from estlimits.measurements.search import NoSlides, as_search
from estlimits.parallel import ExecutorLike
from estlimits.significance.interface import Decider, check_probability
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.slide_trials import SlideTrials
from estlimits.simulation import NoiseLaw
from estlimits.studies.counting import (
    MAX_BACKGROUNDS,
    MAX_ZEROLAGS,
    Design,
    NoiseSource,
    count_detections,
    fap_levels,
    reported_faps,
)
from estlimits.studies.result import Study, Tests, check_count, named

_FEWEST_COUNTS = 10
# A smaller departure is not worth a verdict, however sure it is.
_TOLERATED_RATIO = 1.05
_FALSE_VERDICT_CHANCE = 0.005
_STAKES = (0.1, 0.5, 0.9)


@raising_warnings
def calibration(
    noise: Background | Search | NoiseLaw,
    tests: Tests,
    *,
    livetime: QuantityLike | None = None,
    background_livetime: QuantityLike | None = None,
    backgrounds: int = 10,
    zerolags: int = 10_000,
    held_out: float = 0.5,
    faps: Sequence[float] | None = None,
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Study:
    """Check that noise reaches each false-alarm probability (FAP) as often as the FAP says.

    Parameters
    ----------
    noise : Background, Search or NoiseLaw
        If the background has its `slide`, each slide takes its turn as the zero-lag, and the sizes
        below play no part. Any other is split at random each time.
        A noise law gives a fresh one each time.
    tests : list or dict
        The tests to check. A dictionary gives them your own names.
    livetime : Quantity or str, optional
        The livetime of each simulated zero-lag. Leave it out for a `Search`.
    background_livetime : Quantity or str, optional
        The livetime of each fresh background. Give it with a noise law, and only then.
    backgrounds, zerolags : int, default 10 and 10,000
        How many backgrounds are used, and how many zero-lags are tested against each.
    held_out : float, default 0.5
        The share of a real background that zero-lags are drawn from. The rest ranks them.
    faps : sequence of float, optional
        The FAPs to check. By default there are four in each power of ten.
    rng, executor, progress
        These are as for `estlimits.upper_limit`.

    Returns
    -------
    Study
        `summary["verdicts"]` calls each test "calibrated", "conservative", "overconfident" or
        "undecided".

    Examples
    --------
    >>> noise, test = el.simulation.NoiseLaw(), el.LoudestEventTest(prior="rank")
    >>> study = el.studies.calibration(
    ...     noise, [test], livetime="1 yr", background_livetime="100 yr", faps=[0.3], rng=1)
    >>> study.summary["verdicts"]
    {'let': 'calibrated'}
    """
    check_count("backgrounds", backgrounds, 2, MAX_BACKGROUNDS)
    check_count("zerolags", zerolags, 1, MAX_ZEROLAGS)
    check_probability("held_out", held_out)
    by_name = named(tests)
    origin = NoiseSource.of(noise, livetime, background_livetime, held_out)
    if not isinstance(noise, NoiseLaw):
        study = _on_slides(as_search(noise, livetime), by_name, faps)
        if study is not None:
            return study

    trials = backgrounds * zerolags
    levels = fap_levels(faps, _FEWEST_COUNTS / trials)
    design = Design(
        tests=list(by_name.values()), faps=levels, populations=[None], seed=as_sequence(rng)
    )
    counts = count_detections(
        "calibration",
        origin,
        design,
        backgrounds=backgrounds,
        zerolags=zerolags,
        executor=executor,
        progress=progress,
    )
    # Noise alone is the only population.
    by_background = counts.frequency[:, 0]
    frequencies = counts.mean[0]
    errors = counts.error(counts.reported)[0]
    # Student's t, as the error comes from few backgrounds; and Bonferroni over the levels.
    sigmas = -special.stdtrit(backgrounds - 1, _FALSE_VERDICT_CHANCE / len(levels))

    rows = []
    verdicts = {}
    findings = []
    for index, name in enumerate(by_name):
        reported = counts.reported[index]
        seen = frequencies[index]
        rows += _rows(name, levels, reported, seen, errors[index])
        log_odds = _log_odds_against(reported, by_background[:, index])
        refuted = log_odds > np.log(len(levels) / _FALSE_VERDICT_CHANCE)
        verdict, finding = _verdict(
            reported, seen, margin=sigmas * errors[index], refuted=refuted, trials=trials
        )
        verdicts[name] = verdict
        findings.append(f"{name}: {finding}")
    if origin.trusts_rates:
        findings.append(
            "Without a background, noise is drawn from the false-alarm rates themselves, so this "
            "study cannot show whether they are right."
        )
    summary: dict[str, Any] = {
        "verdicts": verdicts,
        "backgrounds": backgrounds,
        "zerolags": zerolags,
        "held_out": origin.held_out,
    }
    doubts = []
    if isinstance(origin.noise, Background):
        background = origin.noise
        one_per_zerolag = background.statistic_past(int(1 / background.ratio(origin.livetime)))
        if check_thinning(background, [np.inf, float(one_per_zerolag)]):
            message = (
                "the background is thinned, and this study takes each weight for that many "
                "separate events, so it cannot see the harm"
            )
            doubts.append(Doubt("thinned-background", message, "tighter"))
    return Study(
        name="calibration",
        findings=findings,
        summary=summary,
        rows=rows,
        simulated=origin.simulated,
        doubts=tuple(doubts),
    )


def _on_slides(
    search: Search, tests: dict[str, ConsistencyTest], faps: Sequence[float] | None
) -> Study | None:
    """Run the study with each whole slide as a zero-lag. Give None if the slides cannot serve."""
    slides = search._slides
    if isinstance(slides, NoSlides):
        return None
    # The errors below are those of independent zero-lags, so no period's slides may repeat.
    size = slides.fewest
    levels = fap_levels(faps, 1 / size)
    chance_per_level = _FALSE_VERDICT_CHANCE / len(levels)
    rows = []
    verdicts = {}
    findings = []
    for name, test in tests.items():
        trials = SlideTrials.of(test, search, max(levels))
        if isinstance(trials, NoSlides):
            return None
        trials = SlideTrials(test, search, slides.independent(size))
        decider = Decider(test, search.background, search.livetime, levels)
        reported = np.array(reported_faps(decider, levels))
        counts = np.array([trials.reaching(level) for level in levels])
        seen = counts / size
        variance = np.maximum(reported * (1 - reported), seen * (1 - seen))
        errors = np.sqrt(variance / size)
        rows += _rows(name, levels, reported, seen, errors)
        # The counts are small, so an excess is judged by the binomial law itself.
        tolerated = np.minimum(reported * _TOLERATED_RATIO, 1)
        refuted = special.bdtrc(counts - 1, size, tolerated) < chance_per_level
        margin = -special.ndtri(chance_per_level) * errors
        verdict, finding = _verdict(reported, seen, margin=margin, refuted=refuted, trials=size)
        verdicts[name] = verdict
        findings.append(f"{name}: {finding}")
    doubts = []
    if "overconfident" in verdicts.values():
        message = "more slides reach a FAP than the formula expects, so noise may come in clusters"
        doubts.append(Doubt("clustered-noise", message, "tighter"))
    findings.append(f"Each of {size:,} whole slides took its turn as the zero-lag.")
    summary = {
        "verdicts": verdicts,
        "backgrounds": 1,
        "zerolags": size,
        "held_out": 0.0,
        "slides": size,
    }
    return Study(
        name="calibration", findings=findings, summary=summary, rows=rows, doubts=tuple(doubts)
    )


def _rows(
    test: str, levels: list[float], reported: Floats, seen: Floats, errors: Floats
) -> list[dict[str, Any]]:
    """Make one test's rows of the study, one for each FAP level."""
    return [
        {
            "test": test,
            "level": level,
            "fap": float(fap),
            "frequency": float(frequency),
            "error": float(error),
        }
        for level, fap, frequency, error in zip(levels, reported, seen, errors, strict=True)
    ]


def _log_odds_against(reported: Floats, by_background: Floats) -> Floats:
    """Find the log of what a bet against each FAP would have won, staked anew on each background.

    If the FAP is right, the winnings exceed x with a chance below 1 / x, however skewed the
    frequencies are. Near the top of a background they are so skewed that error bars miss a
    factor 10.
    """
    ratio = by_background / np.maximum(reported * _TOLERATED_RATIO, 1e-300)
    winnings = [np.log1p(stake * (ratio - 1)).sum(axis=0) for stake in _STAKES]
    return special.logsumexp(winnings, axis=0) - np.log(len(_STAKES))


def _verdict(
    reported: Floats, seen: Floats, *, margin: Floats, refuted: Bools, trials: int
) -> tuple[str, str]:
    """Compare the `seen` frequencies with the `reported` FAPs. Give a verdict and a sentence."""
    testable = np.maximum(reported, seen) * trials >= _FEWEST_COUNTS
    if not testable.any():
        return "undecided", "undecided: too few zero-lags were drawn to check any FAP."
    margin_above_zero = np.maximum(margin, 1e-300)
    excess = np.where(testable, (seen - reported * _TOLERATED_RATIO) / margin_above_zero, 0)
    shortfall = np.where(testable, (reported / _TOLERATED_RATIO - seen) / margin_above_zero, 0)

    refuted_ratio = seen[refuted] / (reported[refuted] + 1e-300)
    excess[refuted] = np.maximum(excess[refuted], refuted_ratio)
    # What is said to be impossible needs no error bar.
    excess[(reported == 0) & (seen > 0)] = np.inf

    def example(level: np.intp) -> str:
        return (
            f"Noise alone reached a FAP of {reported[level]:.2g} in {100 * seen[level]:.3g}% of "
            f"the zero-lags, and should do so in {100 * reported[level]:.3g}%."
        )

    if excess.max() > 1:
        return "overconfident", f"OVERCONFIDENT: its FAPs are too small. {example(excess.argmax())}"
    if shortfall.max() > 1:
        return (
            "conservative",
            "conservative: its FAPs are too large, which is safe but costs sensitivity. "
            + example(shortfall.argmax()),
        )
    checked = testable & (reported > 0)
    within_factor_2 = reported[checked & (margin < reported)]
    if not len(within_factor_2):
        return "undecided", (
            "undecided: the errors are so large that FAPs could be wrong by a factor of 2 unseen. "
            "Use more backgrounds or zero-lags."
        )
    return "calibrated", (
        "calibrated: noise reaches each FAP as often as it should, within the errors. For FAPs "
        f"below {within_factor_2.min():.2g}, this study is too small to rule out a factor of 2."
    )
