"""Upper limits on the rate density of gravitational-wave bursts.

The names in `__all__` are the public interface, with those of `estlimits.figures`,
`estlimits.simulation`, `estlimits.studies` and `estlimits.testing`. All else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from estlimits._tools.errors import InputError
from estlimits._tools.version import __version__

if TYPE_CHECKING:
    from estlimits import figures, simulation, studies, testing  # noqa: F401
    from estlimits._public import *  # noqa: F403

__all__ = [  # noqa: F405
    "AndersonDarlingTest",
    "Background",
    "BinomialTest",
    "Doubt",
    "EventStackingTest",
    "Injections",
    "InputError",
    "KolmogorovSmirnovTest",
    "Limit",
    "LimitWarning",
    "LoudestEventTest",
    "Part",
    "Results",
    "RobbinsMonro",
    "Search",
    "Significance",
    "TailTest",
    "Target",
    "WeightedStackingTest",
    "ZeroLag",
    "ZeroLagBatch",
    "__version__",
    "distance_to_hrss",
    "exclusion",
    "expected_count",
    "hrss_to_distance",
    "injection_volumes",
    "load",
    "load_response",
    "recast",
    "repeated_test",
    "run",
    "run_study",
    "run_tests",
    "save",
    "sensitivity",
    "table",
    "targeted_search",
    "upper_limit",
    "write_table",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `estlimits --help` need not import NumPy and astropy.
    if name in __all__:
        return getattr(importlib.import_module("estlimits._public"), name)
    if name in ("figures", "simulation", "studies", "testing"):
        return importlib.import_module(f"estlimits.{name}")
    raise AttributeError(f"module 'estlimits' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
