"""Where each public name is defined. `estlimits` loads this on first use."""

# ruff: noqa: F401
from estlimits.api.limits import run, run_tests, upper_limit
from estlimits.api.recasting import recast
from estlimits.api.sensitivities import exclusion, sensitivity
from estlimits.api.studies import run_study
from estlimits.api.targeted import targeted_search
from estlimits.doubts import Doubt, LimitWarning
from estlimits.limits.criteria import RobbinsMonro
from estlimits.limits.result import Limit
from estlimits.measurements import Background, Injections, Part, Search, ZeroLag, ZeroLagBatch
from estlimits.population.geometry import (
    distance_to_hrss,
    expected_count,
    hrss_to_distance,
    injection_volumes,
)
from estlimits.reporting.saving import save
from estlimits.reporting.tables import table, write_table
from estlimits.results.records import Results
from estlimits.results.storage import load, load_response
from estlimits.significance.anderson_darling import AndersonDarlingTest
from estlimits.significance.binomial import BinomialTest
from estlimits.significance.event_stacking import EventStackingTest, LoudestEventTest
from estlimits.significance.kolmogorov_smirnov import KolmogorovSmirnovTest
from estlimits.significance.protocols import Significance
from estlimits.significance.repeated import repeated_test
from estlimits.significance.tail import TailTest
from estlimits.significance.weighted_stacking import WeightedStackingTest
from estlimits.targeted.target import Target
