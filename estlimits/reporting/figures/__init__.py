"""Figures for one journal column, legible in greyscale. matplotlib's settings are left alone."""

from estlimits.reporting.figures.runs import run_figures
from estlimits.reporting.figures.studies import study_figure
from estlimits.reporting.figures.style import rendered

__all__ = ["rendered", "run_figures", "study_figure"]
