"""The statistics of a search in parts, against closed forms and against its symmetries."""

import math
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estlimits as el
from benchmarks import redrawn, redrawn_parts, unequal_parts
from estlimits import studies
from estlimits.measurements.background import LoudestOfBackground
from estlimits.measurements.campaign import bind
from estlimits.significance.interface import significance_of
from helpers import campaign, noise_background, value

INJECTIONS = unequal_parts.injections(3000)
NATURE = unequal_parts.Nature(INJECTIONS)
WHOLE = NATURE.observed(unequal_parts.search(0), np.random.default_rng(1))
PRIORS = ("ml", "jeffreys", "uniform", "rank")


def ladder_part(count, years, ranks, **keys):
    """A background of statistics 1…count, and a zero-lag of one year with events at these ranks."""
    zerolag = el.ZeroLag([count - rank + 0.5 for rank in ranks], "1 yr")
    return el.Part(el.Background(np.arange(1.0, count + 1), years * u.yr), zerolag=zerolag, **keys)


def fap(test, parts):
    search = el.Search.of_parts(parts)
    return significance_of(test, search.background, search.zerolag).fap


@st.composite
def some_parts(draw):
    """The backgrounds are as shallow as 3 events, and some zero-lag events lie below them."""
    return [
        ladder_part(
            draw(st.sampled_from([3, 20, 400])),
            draw(st.sampled_from([7, 30, 100, 250.5])),
            draw(st.lists(st.integers(0, 30), max_size=3)),
            name=str(index),
            weight=draw(st.sampled_from([0.3, 1, 2])),
        )
        for index in range(draw(st.integers(2, 4)))
    ]


@settings(max_examples=20)
@given(some_parts(), st.sampled_from(PRIORS), st.floats(1e-3, 1e3))
def test_neither_the_order_of_parts_nor_the_scale_of_weights_matters(parts, prior, factor):
    test = el.EventStackingTest(3, prior)
    others = [part._changed(weight=part.weight * factor) for part in parts[::-1]]
    assert fap(test, others) == pytest.approx(fap(test, parts), rel=1e-9)


def fap_by_walking(parts, k):
    """The EST under `rank`, from the definition: walk down every level at which a rank ends."""
    tops = [part.background.livetime.value * part.weight for part in parts]
    steps, events = {}, []
    for part, top in zip(parts, tops, strict=True):
        law = stats.geom.pmf(np.arange(1, k + 1), 1 / (1 + 1 / part.background.livetime.value))
        for rank in range(part.background.count + 1):
            steps.setdefault(round((rank + 1) / top, 12), []).append(law)
        ranked = part.zerolag.statistic[part.zerolag.statistic >= 1]
        events += [round((part.background.count - int(x) + 1) / top, 12) for x in ranked]
    levels, chances, below = sorted(steps), np.eye(k)[0], {}
    for level in levels:
        for law in steps[level]:
            chances = np.convolve(chances, law)[:k]
        below[level] = np.cumsum(chances)
    if not events:
        return 1.0
    fap_min = min(1 - below[level][i] for i, level in enumerate(sorted(events)[:k]))
    staying = np.eye(k)[0]
    for level in levels:
        is_detection = 1 - below[level] <= fap_min * (1 + 1e-9)
        if not is_detection.any():
            break
        for law in steps[level]:
            staying = np.convolve(staying, law)[:k]
        staying[is_detection.argmax() + 1 :] = 0
    return 1 - staying.sum()


@settings(max_examples=30)
@given(some_parts(), st.integers(1, 4))
def test_the_fap_is_that_of_the_definition_however_shallow_a_part_is(parts, k):
    ours = fap(el.EventStackingTest(k, "rank"), parts)
    assert ours == pytest.approx(fap_by_walking(parts, k), rel=1e-5)


@pytest.mark.parametrize("classes", [2, 3, 7])
@pytest.mark.parametrize("prior", PRIORS)
def test_equal_classes_give_the_trials_factor(classes, prior):
    test = el.LoudestEventTest(prior=prior)
    parts = [ladder_part(500, 1000, [] if j else [4], name=str(j)) for j in range(classes)]
    assert fap(test, parts) == pytest.approx(1 - (1 - fap(test, parts[:1])) ** classes, rel=1e-9)


@pytest.mark.parametrize("kind", ["null", "observed"])
def test_one_part_gives_the_numbers_of_a_plain_search(kind):
    background, zerolag = noise_background(2000), el.ZeroLag([14.0, 11.0, 9.0], "1 yr")
    part = el.Part(background, zerolag=zerolag, period="only", weight=3)
    keys = {"kind": kind, "solver": el.RobbinsMonro(tolerance=0.05), "rng": 1}
    ours = el.upper_limit(el.Search.of_parts([part]), {"only": campaign(2000)}, **keys)
    plain = el.upper_limit(background, campaign(2000), zerolag=zerolag, **keys)
    for field in ("rate_density", "exact", "injection_error", "background_error"):
        assert getattr(ours, field) == getattr(plain, field)


def ranked_by_rate():
    """WHOLE and its injections, with each statistic turned into its inverse false-alarm rate."""
    parts, injections = [], {}
    for part in WHOLE.parts:
        ifars = part._on_common_scale(part.zerolag.statistic) / part.weight
        parts.append(part._changed(background=None, zerolag=el.ZeroLag(ifars, part.livetime)))
    for period, own in INJECTIONS.items():
        [bound] = bind(WHOLE, {period: own}).periods
        scaled, number = bound.statistic, bound.part
        injections[period] = replace(own, statistic=scaled / [parts[j].weight for j in number])
    return el.Search.of_parts(parts), injections


@pytest.mark.parametrize("kind", ["null", "observed"])
@pytest.mark.parametrize(("k", "by_rate"), [(1, False), (4, False), (4, True)])
def test_the_solvers_agree(kind, k, by_rate):
    search, injections = ranked_by_rate() if by_rate else (WHOLE, INJECTIONS)
    test, solver = el.EventStackingTest(k), el.RobbinsMonro(tolerance=0.015)
    limit = el.upper_limit(
        search, injections, test=test, fap_threshold=0.05, kind=kind, solver=solver, rng=1
    )
    assert limit.trials > 1000
    assert abs(value(limit.rate_density - limit.exact)) < 3.5 * value(limit.solver_error)


def test_the_fap_is_calibrated_when_every_background_is_redrawn():
    tests = [redrawn_parts.TESTS["EST"]]
    claimed, found, error = redrawn_parts.false_alarms(tests, [0.1], backgrounds=100, zerolags=1000)
    assert error < 0.04 * claimed
    assert abs(found - claimed) < 3 * error


def test_the_reported_scatter_is_the_real_one():
    test = redrawn_parts.TESTS["LET"]
    drawn = (el.Search.of_parts(unequal_parts.search(seed)._periods["late"]) for seed in range(25))
    keys = {"test": test, "fap_threshold": 0.05, "solver": "exact"}
    limits = [el.upper_limit(search, INJECTIONS["late"], **keys) for search in drawn]
    _, reported, real = redrawn.scatter_of(limits)
    assert np.mean(reported) == pytest.approx(real, rel=0.4)


def plug_in(background, zerolag):
    """A loudest-event test that knows nothing of parts."""
    louder = np.sum(background.statistic >= zerolag.statistic.max(initial=-np.inf))
    return -math.expm1(-(louder + 1) * zerolag.livetime.value / background.livetime.value)


def test_a_plug_in_sees_one_background_with_the_noise_of_all_the_parts():
    parts = [ladder_part(300, 100, [20], name="a"), ladder_part(900, 300, [], name="b", weight=2)]
    # At the event's level, class a expects 21 / 100 noise events, and class b twice as many.
    assert fap(plug_in, parts) == pytest.approx(-math.expm1(-0.63), rel=0.01)


class SimulatedLoudestEvent:
    """The LET, without the form that lets it be solved exactly."""

    def __call__(self, background, zerolag):
        return float(self.batch(background, el.ZeroLagBatch.of(zerolag))[0])

    def batch(self, background, zerolags):
        loudest = np.nan_to_num(zerolags.loudest_first[:, 0])
        return -np.expm1(-(background.rank(loudest) + 1) * background.ratio(zerolags.livetime))


def test_a_simulated_scatter_is_near_the_exact_one():
    keys = {"fap_threshold": 0.05, "solver": el.RobbinsMonro(tolerance=0.03), "rng": 1}
    simulated, exact = (
        el.upper_limit(WHOLE, INJECTIONS, test=test, **keys)
        for test in (SimulatedLoudestEvent(), redrawn_parts.TESTS["LET"])
    )
    assert 0.5 < simulated.background_error / exact.background_error < 2


@pytest.mark.parametrize("kind", ["null", "observed"])
def test_keeping_only_the_top_of_a_large_background_changes_nothing(kind):
    test, (clean, _) = el.EventStackingTest(2), WHOLE._periods["late"]
    whole = el.Part(
        noise_background(20_000, 50), zerolag=clean.zerolag, period="late", name="glitchy"
    )
    rising = np.sort(whole.background.statistic)
    rest = len(rising) - int(test.depth(whole.background.ratio(whole.livetime)))
    top = LoudestOfBackground(
        rising[rest:], None, "50 yr", rest_weight=rest, quietest=rising[0], single_precision=False
    )
    searches = [
        el.Search.of_parts([clean, part]) for part in (whole, whole._changed(background=top))
    ]
    keys = {"test": test, "fap_threshold": 0.05, "kind": kind, "solver": "exact"}
    full, cut = (el.upper_limit(search, INJECTIONS["late"], **keys) for search in searches)
    assert rest > 10_000
    assert fap(test, searches[1].parts) == pytest.approx(fap(test, searches[0].parts), rel=1e-9)
    for field in ("rate_density", "background_error"):
        assert value(getattr(cut, field)) == pytest.approx(value(getattr(full, field)), rel=1e-9)


def codes(result):
    return {doubt.code for doubt in result.doubts}


@pytest.mark.parametrize(("kept", "is_shallow"), [(3, True), (1000, False)])
def test_a_part_that_ends_above_the_thresholds_is_named(kept, is_shallow):
    clean, glitchy = WHOLE._periods["late"]
    top = el.Background(np.sort(clean.background.statistic)[-kept:], clean.background.livetime)
    search = el.Search.of_parts([clean._changed(background=top), glitchy])
    limit = el.upper_limit(search, INJECTIONS["late"], fap_threshold=0.05, solver="exact")
    assert ("shallow-part" in codes(limit)) == is_shallow
    assert any("class 'clean' ends above" in doubt.message for doubt in limit.doubts) == is_shallow


def test_an_event_above_its_own_background_is_flagged_beside_a_longer_one():
    def flags(rank):
        parts = [ladder_part(50, 10, [rank], name="short"), ladder_part(500, 100, [], name="long")]
        search = el.Search.of_parts(parts)
        return codes(el.LoudestEventTest()(search.background, search.zerolag))

    assert flags(0) - flags(1) == {"rank-zero"}


def test_lists_of_rates_with_no_stated_cut_share_their_last_event_as_one():
    lists = {"a": [50.0, 4.0], "b": [9.0], "c": []}
    search = el.Search.of_parts(
        el.Part(None, zerolag=el.ZeroLag(ifars, "1 yr"), period=name)
        for name, ifars in lists.items()
    )
    assert [part._quietest for part in search._ending_with_its_lists().parts] == pytest.approx(
        [4] * 3
    )
    keys = {"test": el.TailTest(), "solver": el.RobbinsMonro(tolerance=0.1), "rng": 1}
    limit = el.upper_limit(search, dict.fromkeys(lists, campaign(500)), **keys)
    assert "zerolag-cut" in codes(limit)


def test_the_calibration_study_copes_with_a_class_of_one_event():
    parts = [ladder_part(1, 100, [], name="rare"), ladder_part(2000, 100, [], name="usual")]
    tests = [redrawn_parts.TESTS["LET"]]
    study = studies.calibration(el.Search.of_parts(parts), tests, zerolags=300, faps=[0.3], rng=1)
    assert study.summary["verdicts"] == {"let": "calibrated"}


def test_the_efficiency_study_takes_its_signals_from_the_injections(samples):
    """Reads two-periods/limits.toml and the files that it names."""
    sizes = {"study.backgrounds": 1, "study.zerolags": 500, "study.faps": [0.05]}
    study = el.run_study("efficiency", samples / "two-periods/limits.toml", overrides=sizes)
    found = [
        r["efficiency"] for r in study.rows if (r["population"], r["test"]) == ("volume", "est")
    ]
    assert 0.05 < found[0] < found[1] < found[2]


def test_gw150914_in_the_constrained_of_two_real_classes(data):
    """Reads cwb-o1/background_constrained.csv, background_unmodelled.csv, zerolag_gw150914.csv."""
    observed, shifted = 1357298 * u.s, 2125740583574 * u.s
    event = np.loadtxt(data / "cwb-o1/zerolag_gw150914.csv", delimiter=",", skiprows=1, usecols=2)
    parts, louder = [], {}
    for name, events in (("constrained", [event]), ("unmodelled", [])):
        table = np.loadtxt(data / f"cwb-o1/background_{name}.csv", delimiter=",", skiprows=1)
        louder[name] = table[table[:, 0] >= event, 1].sum()
        background = el.Background(table[:, 0], shifted, table[:, 1])
        parts.append(el.Part(background, zerolag=el.ZeroLag(events, observed), name=name))

    # Each class has the event's rank as its critical count, and Jeffreys's prior adds a half.
    ratio = float(observed / shifted)
    expected = -math.expm1(-2 * (louder["constrained"] + 0.5) * math.log1p(ratio))
    assert fap(el.LoudestEventTest(), parts) == pytest.approx(expected, rel=1e-9)
    # With a million backgrounds to a zero-lag, the noise is Poisson within each threshold.
    means = stats.gamma.ppf(expected, np.arange(1, 6))
    staying = np.ones(1)
    for events, mean in enumerate(np.diff(means, prepend=0), 1):
        staying = np.convolve(staying, stats.poisson.pmf(np.arange(events), mean))[:events]
    assert fap(el.EventStackingTest(5), parts) == pytest.approx(1 - staying.sum(), rel=1e-3)
