"""Each figure as a function that returns a matplotlib Figure."""

from estlimits.reporting.figures.runs import (
    cumulative_ifar,
    cumulative_rate,
    efficiency,
    exclusion,
    limits_against_energy,
    limits_against_frequency,
    limits_by_waveform,
    trace,
)
from estlimits.reporting.figures.studies import study_figure as study

__all__ = [
    "cumulative_ifar",
    "cumulative_rate",
    "efficiency",
    "exclusion",
    "limits_against_energy",
    "limits_against_frequency",
    "limits_by_waveform",
    "study",
    "trace",
]
