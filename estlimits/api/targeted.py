"""A targeted search from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

from estlimits._tools.errors import InputError, require_choice, require_type
from estlimits._tools.seeds import Seed, as_sequence
from estlimits._tools.units import QuantityLike, as_energy
from estlimits._tools.version import __version__
from estlimits.config.loading import load_section
from estlimits.config.targets import TargetedChoices
from estlimits.config.values import listed
from estlimits.cosmology import EUCLIDEAN, expansions_of
from estlimits.doubts import raising_warnings
from estlimits.limits.criteria import SOLVERS, Execution, RobbinsMonro
from estlimits.loading.populations import load_populations
from estlimits.loading.side_files import SideFiles
from estlimits.parallel import ExecutorLike, as_workers
from estlimits.results.targeted import TargetedResults
from estlimits.significance.interface import name_of
from estlimits.targeted.analysis import TargetedAnalysis
from estlimits.targeted.choices import settings_of, summaries_of, tests_named
from estlimits.targeted.criteria import PValueTest
from estlimits.targeted.target import Target


@raising_warnings
def targeted_search(
    targets: Sequence[Target],
    *,
    tests: Sequence[str | PValueTest] | str | PValueTest = ("let", "est"),
    k: int = 5,
    fap_threshold: float = 0.003,
    kind: str = "null",
    confidence: float = 0.9,
    energy: QuantityLike | Mapping[str, QuantityLike] | None = None,
    populations: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (),
    weights: str = "given",
    calibration_error: float = 0.0,
    cosmology: str = EUCLIDEAN,
    solver: str | RobbinsMonro = "robbins-monro",
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool = False,
) -> TargetedResults:
    """Analyse a search that looked only round some targets, such as gamma-ray bursts.

    Parameters
    ----------
    targets : list of Target
        If none has injections, the result has only the p-values, the tests and the verdict.
    tests : list, default ("let", "est")
        "let", "est", or a function that takes an array of the targets' p-values and gives a FAP.
    k : int, default 5
        How many targets the Event Stacking Test looks at together, up to 16.
    energy : Quantity, str or dict, optional
        The energy of the injected sources, for all waveforms or by waveform. For injections in
        h_rss, it is the energy whose exclusion distances are wanted, 1 M☉c² by default.
    populations : dict or list of dict, optional
        Each has the keys of a [[population]], and gets a limit on the fraction that emit.
    weights : {"given", "volume"}, default "given"
        With "volume", each target's weight is its range over its distance, cubed.
    fap_threshold, kind, confidence, calibration_error, cosmology, solver, rng, executor, progress
        These are as for `upper_limit`. `kind` is "null" or "observed".

    Returns
    -------
    TargetedResults
        Its `targets`, `tests`, `verdict`, `exclusions`, `energy_limits` and `populations` are
        described in docs/targeted.md. `save` and `table` take it.

    Examples
    --------
    >>> targets = [el.Target(name, onsource=[loudest], offsource=range(99), trials=99)
    ...            for name, loudest in [("A", 98.5), ("B", 97.5), ("C", 20.5)]]
    >>> [(result.test, round(result.fap, 4)) for result in el.targeted_search(targets).tests]
    [('let', 0.0297), ('est', 0.0021)]
    """
    targets = list(targets)
    for target in targets:
        require_type("each target", target, Target)
    closed = [target.onsource is None for target in targets]
    if any(closed) and not all(closed):
        raise InputError("the box must be closed for all targets, or for none")
    by_name = _tests_by_name(listed(tests))
    if not isinstance(solver, RobbinsMonro):
        require_choice("solver", solver, SOLVERS)
        solver = solver if solver == "exact" else RobbinsMonro()
    elif solver.schedule == "paper" or solver.start is not None:
        raise InputError('the schedule "paper" and a `start` serve only rate densities')
    limit = {
        "tests": list(by_name),
        "k": k,
        "fap_threshold": fap_threshold,
        "kind": kind,
        "confidence": confidence,
        "weights": weights,
        "calibration_error": calibration_error,
        "cosmology": cosmology,
        "solver": "exact" if solver == "exact" else "robbins-monro",
    }
    config = load_section(TargetedChoices, {"limit": limit, "population": populations})
    if config.limit.weights == "given" and all(target.weight == 1 for target in targets):
        weights = "equal"
    names = dict.fromkeys(name for target in targets for name in target.injections)
    if not isinstance(energy, Mapping):
        energy = {} if energy is None else dict.fromkeys(names, energy)
    for name in energy:
        require_choice("waveform", name, names)
    energies = {name: as_energy(value) for name, value in energy.items()}
    side_files = SideFiles()
    with as_workers(executor) as workers:
        analysis = TargetedAnalysis(
            targets=targets,
            settings=settings_of(config.limit, weights, closed_box=any(closed)),
            tests=by_name,
            waveforms=summaries_of(targets, config.limit.energy, {}, energies),
            expansions=expansions_of(config.limit.cosmology),
            solver=solver,
            execution=Execution(as_sequence(rng), workers, progress),
            populations=load_populations(config.population or [], cosmology, side_files),
            side_files=side_files.cut_flows,
            provenance={"version": __version__},
        )
        return analysis.results() if names else analysis.significance()


def _tests_by_name(tests: Sequence[str | PValueTest]) -> dict[str, str | PValueTest]:
    by_name: dict[str, str | PValueTest] = {}
    for test in tests:
        if isinstance(test, str):
            by_name |= tests_named([test.strip().lower() if ":" not in test else test], ())
        else:
            by_name[name_of(test)] = test
    if len(by_name) < len(tests):
        raise InputError(f"two of the tests have the same name, of {', '.join(by_name)}")
    return by_name
