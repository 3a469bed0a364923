"""The public front: one waveform and one test in, a limit with its errors and doubts out."""

from dataclasses import replace

from estlimits._tools.seeds import Seed, as_sequence
from estlimits._tools.units import QuantityLike
from estlimits.analysis.loose_limits import context_of
from estlimits.checks import check_campaigns
from estlimits.doubts import raising_warnings
from estlimits.limits.finding import find_limit
from estlimits.limits.method import Method, Work
from estlimits.limits.problem import Problem, Question
from estlimits.limits.result import Limit
from estlimits.limits.robbins_monro.settings import RobbinsMonro
from estlimits.measurements import Background, Search, ZeroLag
from estlimits.measurements.search import Campaigns, as_search
from estlimits.parallel import ExecutorLike, as_workers
from estlimits.rate_density.cosmology import EUCLIDEAN, CosmologyLike
from estlimits.rate_density.population import Population
from estlimits.significance.protocols import ConsistencyTest
from estlimits.significance.stacking.event_stacking import EventStackingTest


@raising_warnings
def upper_limit(
    background: Background | Search,
    injections: Campaigns,
    *,
    waveform: str | None = None,
    livetime: QuantityLike | None = None,
    zerolag: ZeroLag | None = None,
    test: ConsistencyTest | None = None,
    fap_threshold: float = 3e-3,
    confidence: float = 0.9,
    energy: QuantityLike = "1 Msun",
    emission: str | None = None,
    cosmology: CosmologyLike = EUCLIDEAN,
    kind: str = "null",
    cautious_ties: bool = True,
    calibration_error: float = 0.0,
    solver: str | RobbinsMonro = "robbins-monro",
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> Limit:
    """The rate density at which `test` would detect something with probability `confidence`.

    Parameters
    ----------
    background : or a whole `Search`, which holds its own livetime and zero-lag.
    injections : for a search of several periods, a dictionary with each period's by its name.
    waveform : a name for the limit's row in a table, such as "SG153Q9".
    livetime : T_0. May be left out if `zerolag` is given.
    zerolag : needed for `kind="observed"`; otherwise only checked for a detection.
    test : any callable `(background, zerolag)` that returns a FAP. Default: the EST with k = 5.
    emission : what the injections' h_rss means. By default, what they say themselves.
    cosmology : "euclidean", the name of one of astropy's such as "Planck15", or an astropy object.
    kind : "null" presumes that nothing reached `fap_threshold`; "observed" uses the zero-lag's
        own significance (CLs), and gives the expected limit beside it.
    cautious_ties : in an observed limit, count a trial that is exactly as significant as the
        zero-lag as less significant. With False the limit may be too tight.
    calibration_error : a fractional amplitude uncertainty ε; loosens the limit by (1 + ε)³.
    solver : "robbins-monro", a `RobbinsMonro` with its settings, or "exact" (for the stacking
        tests only).
    rng : a seed or a NumPy generator.
    executor : a `concurrent.futures` executor or a Dask client, for batches of trials. It pays
        for slow tests, and does not change the result.

    Where there is no limit, the result has a `status` and a `reason`; nothing is raised. Each of
    the result's `doubts` also gives a `LimitWarning`.
    """
    test = EventStackingTest() if test is None else test
    method = Method(test, fap_threshold, confidence, kind, cautious_ties, calibration_error, solver)
    search = as_search(background, livetime, zerolag)
    question = Question(search, method)
    population = Population.of(energy, emission, cosmology)
    signals, alone = (
        population.weigh(search, injections),
        population.weigh_alone(search, injections),
    )
    doubts = check_campaigns(search, injections)
    with as_workers(executor) as workers:
        work = Work(as_sequence(rng), workers, progress)
        limit = find_limit(Problem(question, signals, work, alone), doubts)
    context = context_of(question, population, search.by_period(injections), limit)
    return replace(limit, waveform=None if waveform is None else str(waveform), context=context)
