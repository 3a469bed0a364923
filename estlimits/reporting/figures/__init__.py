"""Figures for one journal column, legible in greyscale. matplotlib's settings are left alone."""

from estlimits.reporting.figures.files import rendered, run_figure
from estlimits.reporting.figures.studies import study_figure

__all__ = ["rendered", "run_figure", "study_figure"]
