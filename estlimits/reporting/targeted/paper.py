"""A targeted search's sample paper: its findings, and then each table and figure by its text."""

from collections.abc import Mapping

from estlimits._tools.printing import one_line
from estlimits.reporting.manuscript import (
    Float,
    Passage,
    figure_float,
    manuscript,
    pointer,
    table_float,
)
from estlimits.reporting.targeted import findings
from estlimits.reporting.targeted.captions import caption
from estlimits.reporting.targeted.methods import P_VALUE, simulated, void_limits
from estlimits.reporting.text import phrase
from estlimits.results.targeted import TargetedResults

UNTITLED = "A targeted search for gravitational waves"
_OF_EFFICIENCY = "shows how one target's efficiency falls with distance"


def sample_paper(results: TargetedResults, files: Mapping[str, bytes]) -> str:
    """Write the manuscript's LaTeX. `files` are those of the run's folder."""
    opening = [
        *findings.verdict(results),
        *findings.medians(results),
        *findings.limits(results),
        void_limits(results),
        simulated(results),
    ]
    passages = [
        Passage(opening),
        _significance(results, files),
        _distances(results, files),
        _limits(results, files),
        _targets(files),
    ]
    return manuscript(one_line(results.title).strip() or UNTITLED, passages)


def _figure(results: TargetedResults, files: Mapping[str, bytes], name: str) -> Float | None:
    """Take in a figure with its caption, if the folder holds it."""
    if f"figures/{name}.pdf" not in files:
        return None
    return figure_float(files, name, caption(name, results))


def _significance(results: TargetedResults, files: Mapping[str, bytes]) -> Passage:
    """Compare the p-values with noise, and show one target's efficiency beside them."""
    if results.settings.closed_box:
        return Passage([])
    p_values = _figure(results, files, "p-values")
    efficiency = _figure(results, files, "target-efficiency")
    said = [
        pointer(p_values, phrase("compares each {} with noise alone", P_VALUE)),
        *findings.windows(results),
        pointer(efficiency, _OF_EFFICIENCY),
    ]
    return Passage(said, [p_values, efficiency], "Significance")


def _distances(results: TargetedResults, files: Mapping[str, bytes]) -> Passage:
    """Show the exclusion distances and, if there are no p-values to stand by, the efficiency."""
    efficiency = None
    if results.settings.closed_box:
        efficiency = _figure(results, files, "target-efficiency")
    figure = _figure(results, files, "exclusion-distances")
    table = table_float(files, "distances")
    said = [
        pointer(efficiency, _OF_EFFICIENCY),
        pointer(figure, "shows how the exclusion distances are distributed"),
        pointer(table, "gives the median distances for each waveform"),
    ]
    return Passage(said, [efficiency, figure, table], "Exclusion distances")


def _limits(results: TargetedResults, files: Mapping[str, bytes]) -> Passage:
    """Show the tables of limits that have any."""
    energies = None
    if any(limit.energy is not None for limit in results.energy_limits):
        energies = table_float(files, "limits")
    fractions = table_float(files, "populations")
    said = [
        pointer(energies, "gives the limits on an energy that every target radiates"),
        pointer(fractions, "gives the limits on the fraction of targets that emit"),
    ]
    return Passage(said, [energies, fractions], "Limits on the sample")


def _targets(files: Mapping[str, bytes]) -> Passage:
    table = table_float(files, "targets")
    return Passage([pointer(table, "lists the results for each target")], [table], "The targets")
