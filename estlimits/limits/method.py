"""How a limit is to be found: the choices that set its value, and the means to do the work."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from estlimits._tools.errors import InputError, require_choice
from estlimits.limits.robbins_monro.settings import RobbinsMonro
from estlimits.parallel import Workers
from estlimits.significance.interface import check_probability, name_of
from estlimits.significance.protocols import ConsistencyTest, Solvable, offered

KINDS = ("null", "observed")
SOLVERS = ("robbins-monro", "exact")


@dataclass(frozen=True, eq=False)
class Method:
    """The statistical choices. `upper_limit` describes each."""

    test: ConsistencyTest
    fap_threshold: float = 3e-3
    confidence: float = 0.9
    kind: str = "null"
    cautious_ties: bool = True
    calibration_error: float = 0.0
    solver: str | RobbinsMonro = "robbins-monro"

    def __post_init__(self) -> None:
        check_probability("fap_threshold", self.fap_threshold)
        check_probability("confidence", self.confidence)
        check_calibration_error(self.calibration_error)
        require_choice("kind", self.kind, KINDS)
        if not isinstance(self.solver, RobbinsMonro):
            require_choice("solver", self.solver, SOLVERS)
        if self.solver == "exact" and offered(self.test, Solvable) is None:
            raise InputError(
                'solver = "exact" serves only the EST and LET and the weighted test, not '
                f"{name_of(self.test)}"
            )

    @property
    def robbins_monro(self) -> RobbinsMonro:
        return self.solver if isinstance(self.solver, RobbinsMonro) else RobbinsMonro()


@dataclass(frozen=True, eq=False)
class Work:
    """Where random numbers come from, who runs the trials, and whether a bar shows them."""

    seed: np.random.SeedSequence = field(default_factory=np.random.SeedSequence)
    workers: Workers = field(default_factory=Workers)
    progress: bool = False


def check_calibration_error(value: float) -> None:
    if not isinstance(value, Real) or not 0 <= value < 1:
        raise InputError(
            f"calibration_error is a fraction from 0 to 1, such as 0.1, but is {value!r}"
        )
