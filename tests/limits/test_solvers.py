import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import estlimits as el
import plugins
from estlimits._tools.printing import progress_bar
from estlimits.limits import robbins_monro
from estlimits.limits.criteria import null_criterion
from estlimits.limits.exact import exact_limit
from estlimits.limits.robbins_monro import Iterates, run_steps
from estlimits.limits.toys import Sampler
from estlimits.limits.trials import Experiment, TrialRunner
from estlimits.measurements.campaign import bind
from estlimits.parallel import Workers
from estlimits.population.sources import UniformSources
from estlimits.significance.event_stacking import StackingRule
from helpers import PER_GPC3_YR, campaign, noise_background, value

BACKGROUND, INJECTIONS = noise_background(), campaign()
SIGNALS = UniformSources.of().reweight(bind(el.Search(BACKGROUND, "1 yr"), INJECTIONS))
QUICK = el.RobbinsMonro(tolerance=0.02)


def limit(test=None, solver=QUICK, **keys):
    return el.upper_limit(
        BACKGROUND, INJECTIONS, livetime="1 yr", test=test, solver=solver, **{"rng": 1} | keys
    )


def experiment(test):
    return Experiment(BACKGROUND, SIGNALS, null_criterion(test, BACKGROUND, 1 * u.yr, 3e-3))


@pytest.mark.parametrize("solver", ["exact", "robbins-monro"])
def test_the_loudest_event_limit_is_2_303_over_vt(solver):
    """Everything within 100 Mpc is found, and nothing beyond."""
    distance = 200 * ((np.arange(8000) + 0.5) / 8000) ** (1 / 3)
    injections = el.Injections.from_distance(
        distance * u.Mpc,
        np.where(distance < 100, 50, np.nan),
        distribution="uniform-volume",
        range=(0 * u.Mpc, 200 * u.Mpc),
    )
    result = el.upper_limit(
        el.Background([9, 9, 9, 9], "2000 yr"),
        injections,
        livetime="2 yr",
        test=el.LoudestEventTest(),
        solver=solver,
        rng=0,
    )
    expected = np.log(10) / (4 / 3 * np.pi * 0.1**3 * 2)
    assert value(result.exact) == pytest.approx(expected, rel=1e-10)
    assert value(result.rate_density) == pytest.approx(
        expected, rel=1e-10, abs=3.5 * value(result.solver_error)
    )
    assert result.energy is None


@pytest.mark.parametrize("start", [None, 1e-3, 1e3])
@pytest.mark.parametrize("test", [el.LoudestEventTest(), el.EventStackingTest()], ids=repr)
def test_no_bias_and_an_honest_error_over_100_seeds(test, start):
    trials = experiment(test)
    truth = exact_limit(BACKGROUND, SIGNALS, trials.criterion, 0.9)
    settings = el.RobbinsMonro(start=start and start * truth * PER_GPC3_YR)
    solutions = []
    for seed in range(100):
        runner = TrialRunner(
            trials,
            np.random.SeedSequence([seed, len(str(start))]),
            settings.max_trials,
            Workers(),
            progress_bar("", None, "", False),
        )
        solutions.append(robbins_monro.find_root(Iterates(runner), settings, 0.9))
    offsets = np.log([solution.rate / truth for solution in solutions])
    reported = np.mean([solution.relative_error for solution in solutions])
    assert reported <= 0.003
    assert abs(offsets.mean()) < 3.3 * offsets.std() / 10
    assert reported == pytest.approx(offsets.std(), rel=0.3)


@pytest.mark.parametrize("test", [plugins.loudest_event, plugins.BatchedLoudestEvent()])
def test_a_plug_in_copy_reaches_the_loudest_event_limit(test):
    built_in, copy = (
        limit(el.LoudestEventTest(), "exact"),
        limit(test, el.RobbinsMonro(tolerance=0.01)),
    )
    assert abs(copy.rate_density - built_in.rate_density) < 3.5 * copy.solver_error
    assert copy.exact is None
    assert value(copy.injection_error) == pytest.approx(value(built_in.injection_error), rel=0.3)
    assert 0.4 < copy.background_error / built_in.background_error < 2.5


def test_the_tail_test_has_its_poisson_limit():
    threshold = np.sort(BACKGROUND.statistic)[-1000]
    needed = next(i for i in range(1, 30) if stats.nbinom.sf(i - 1, 1000.5, 1 / 1.001) <= 3e-3)
    mean = optimize.brentq(lambda mu: stats.poisson.cdf(needed - 1, mu) - 0.1, 0, 50)
    result = limit(el.TailTest(threshold), "robbins-monro")
    expected = (mean - 1) / SIGNALS.exposure[SIGNALS.statistic >= threshold].sum()
    assert value(result.rate_density) == pytest.approx(
        expected, abs=3.5 * value(result.solver_error)
    )


@pytest.mark.parametrize(
    ("test", "solver"),
    [
        (test, QUICK)
        for test in (
            el.KolmogorovSmirnovTest(),
            el.AndersonDarlingTest(),
            el.BinomialTest(),
            el.TailTest(),
        )
    ]
    + [
        (test, solver)
        for test in (el.LoudestEventTest(), el.EventStackingTest())
        for solver in (QUICK, "exact", el.RobbinsMonro(schedule="paper"))
    ],
    ids=repr,
)
def test_more_confidence_raises_every_limit(test, solver):
    lower, higher = (limit(test, solver, confidence=confidence) for confidence in (0.9, 0.95))
    assert (lower.status, higher.status) == ("ok", "ok")
    assert 1.02 < higher.rate_density / lower.rate_density < 1.5


@pytest.mark.parametrize("start", ["1e-15 Gpc-3 yr-1", "1e20 Gpc-3 yr-1"])
def test_a_rate_far_from_the_guess_is_found(start):
    result = limit(solver=el.RobbinsMonro(tolerance=0.02, start=start))
    assert abs(result.rate_density - result.exact) < 3.5 * result.solver_error


def test_a_blind_test_gets_a_status_and_not_the_edge_of_the_search():
    result = limit(plugins.blind)
    assert (result.status, result.rate_density) == ("threshold-unreachable", None)


@pytest.mark.parametrize("test", [el.LoudestEventTest(), plugins.BatchedLoudestEvent()])
def test_noise_alone_detecting_gets_a_status(test):
    assert limit(test, fap_threshold=0.97).status == "noise-dominated"


@pytest.mark.parametrize("max_trials", [1, 300, 20_000])
def test_running_out_of_trials(max_trials):
    result = limit(solver=el.RobbinsMonro(max_trials=max_trials))
    assert (result.status, result.rate_density, result.trials) == (
        "not-converged",
        None,
        max_trials,
    )
    assert "max_trials" in result.reason
    assert result.exact is not None
    assert result.trace.trials[-1] == max_trials


def test_a_disagreement_with_the_exact_value_is_flagged(monkeypatch):
    honest = Experiment.outcomes
    monkeypatch.setattr(
        Experiment,
        "outcomes",
        lambda self, rng, rate, trials: honest(self, rng, 1.05 * rate, trials),
    )
    assert any(
        "trust the exact value" in warning for warning in limit(solver="robbins-monro").warnings
    )


def test_the_content_of_a_loudest_event_detection():
    result = limit(el.LoudestEventTest())
    assert result.signal_events == pytest.approx(np.log(10) / 0.9, rel=0.06)
    assert 0 < result.noise_events < 0.008


def test_the_paper_schedule_remembers_its_start_and_says_so():
    truth = limit(solver="exact").rate_density
    low, near = (
        limit(solver=el.RobbinsMonro(schedule="paper", start=start * truth)) for start in (0.1, 1)
    )
    assert low.status == "not-converged"
    assert low.trace.estimate[-1] < 0.85 * truth
    assert abs(near.rate_density - truth) < 3 * near.solver_error


@pytest.mark.parametrize("seed", range(4))
def test_batched_paper_steps_equal_one_at_a_time(seed):
    test, gains, rate = el.EventStackingTest(), 60 / np.arange(3, 200), 2.0
    trials = experiment(test)
    batched = run_steps(trials, np.random.default_rng(seed), rate, gains, 0.1, floor=1.5)

    rng, ceiling = np.random.default_rng(seed), rate + gains.sum() * 0.9
    zerolags, signals = trials.draw(rng, ceiling, len(gains))
    exists_above = np.append(
        rng.uniform(0, ceiling, signals), np.zeros(len(zerolags.trial) - signals)
    )
    for step, gain in enumerate(gains):
        events = zerolags.statistic[(zerolags.trial == step) & (exists_above < rate)]
        undetected = test(BACKGROUND, el.ZeroLag(events, "1 yr")).fap > 3e-3
        rate = max(rate + gain * (undetected - 0.1), 1.5)
    assert batched == pytest.approx(rate)


@given(st.lists(st.floats(1e-6, 1e3), min_size=1, max_size=12))
def test_a_pool_draws_in_proportion(weights):
    means = np.array(weights) / sum(weights)
    statistic, _ = Sampler(np.arange(len(means), dtype=float), means).events(
        np.random.default_rng(0), 20_000
    )
    counts = np.bincount(statistic.astype(int), minlength=len(means))
    assert np.all(np.abs(counts - 20_000 * means) < 5 * np.sqrt(20_000 * means) + 3)


def test_the_exact_recursion_matches_a_sum_over_all_counts():
    means, needed = np.array([0.3, 0.0, 1.7, 2.5]), np.array([2, 3, 4, 6])
    counts = np.indices((6,) * 4).reshape(4, -1).T
    quiet = counts[np.all(np.cumsum(counts, axis=1) < needed, axis=1)]
    assert np.exp(StackingRule(needed).log_no_detection(means)) == pytest.approx(
        stats.poisson.pmf(quiet, means).prod(axis=1).sum(), rel=1e-12
    )


def test_a_seed_fixes_the_result_and_leaves_numpy_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    assert limit(rng=5).rate_density == limit(rng=5).rate_density != limit(rng=6).rate_density
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_a_faulty_plug_in_is_named():
    with pytest.raises(el.InputError, match="test broken"):
        limit(plugins.broken)
    with pytest.raises(el.InputError, match="only the EST and LET"):
        limit(plugins.loudest_event, "exact")


@pytest.mark.parametrize(
    "test", [el.LoudestEventTest(), el.EventStackingTest(30), el.WeightedStackingTest()], ids=repr
)
def test_looking_up_bins_gives_the_outcomes_of_drawing_statistics(test):
    trial = experiment(test)
    rate = 3 / trial.signal_sampler.mean
    detected, surplus = trial.outcomes(np.random.default_rng(4), rate, 5000)
    zerolags, signal_count = trial.draw(np.random.default_rng(4), rate, 5000)
    assert 0 < detected.sum() < 5000
    assert detected.tolist() == trial.detects(zerolags).tolist()
    signals = np.bincount(zerolags.trial[:signal_count], minlength=5000)
    assert surplus + 3 == pytest.approx(signals, abs=1e-12)


@given(st.lists(st.tuples(st.integers(-2, 2), st.floats(0, 5)), min_size=1, max_size=30))
def test_a_pool_draws_what_a_binary_search_would(events):
    values, means = np.array([*events, (3, 1.0)]).T
    drawn, _ = Sampler(values, means).events(np.random.default_rng(0), 300)
    rng, ends = np.random.default_rng(0), np.cumsum(means)
    spots = rng.random(rng.poisson(ends[-1] * 300)) * ends[-1]
    assert drawn.tolist() == values[ends.searchsorted(spots, "right")].tolist()
