"""The evidence that a reviewer asks for. Each study returns a `Study`."""

from estlimits.studies.calibration import calibration
from estlimits.studies.choose_k import choose_k
from estlimits.studies.choose_test import choose_test
from estlimits.studies.coverage import coverage
from estlimits.studies.efficiency import efficiency
from estlimits.studies.result import Study
from estlimits.studies.trials_factor import trials_factor

__all__ = [
    "Study",
    "calibration",
    "choose_k",
    "choose_test",
    "coverage",
    "efficiency",
    "trials_factor",
]
