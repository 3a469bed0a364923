"""Where each public name is defined. `estlimits` loads this on first use."""

# ruff: noqa: F401
from estlimits.analysis.results import Results
from estlimits.analysis.run import run
from estlimits.analysis.studies import run_study
from estlimits.analysis.upper_limit import upper_limit
from estlimits.analysis.zerolag_tests import run_tests
from estlimits.doubts import Doubt, LimitWarning
from estlimits.limits.result import Limit
from estlimits.limits.robbins_monro.settings import RobbinsMonro
from estlimits.measurements import Background, Injections, Part, Search, ZeroLag, ZeroLagBatch
from estlimits.rate_density.geometry import (
    distance_to_hrss,
    expected_count,
    hrss_to_distance,
    injection_volumes,
)
from estlimits.reporting.saving import save
from estlimits.reporting.stored import load
from estlimits.reporting.tables import table, write_table
from estlimits.sensitivities.exclusion_curves import exclusion
from estlimits.sensitivities.levels import sensitivity
from estlimits.significance.anderson_darling import AndersonDarlingTest
from estlimits.significance.binomial import BinomialTest
from estlimits.significance.kolmogorov_smirnov import KolmogorovSmirnovTest
from estlimits.significance.repeated import repeated_test
from estlimits.significance.result import Significance
from estlimits.significance.stacking.event_stacking import EventStackingTest, LoudestEventTest
from estlimits.significance.tail import TailTest
from estlimits.significance.weighted.weighted_stacking import WeightedStackingTest
