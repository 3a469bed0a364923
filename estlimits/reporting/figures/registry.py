"""The list of a run's figures, which the report, the output folder and the command line all read.

Each function is named and not imported, so that a command that draws nothing needs no matplotlib.
"""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from estlimits.results.records import Results


@dataclass(frozen=True, kw_only=True)
class FigureEntry:
    """One figure of a run.

    `name` is that of its files, and the one that `estlimits figure` takes. `function` draws it, and
    is given as "module.function" in this package. The report shows it in `section`, over `caption`.
    A run's folder holds it if `is_wanted`, unless the function raises `NothingToDraw`.
    """

    name: str
    function: str
    section: str
    caption: str
    is_wanted: Callable[["Results"], bool] = lambda results: True

    @property
    def draw(self) -> Callable[..., "Figure"]:
        """The drawing function, imported now."""
        module_name, function_name = self.function.split(".")
        module = importlib.import_module(f"{__package__}.{module_name}")
        return getattr(module, function_name)

    @property
    def options(self) -> set[str]:
        """The options of `estlimits figure` that apply: those that the function has."""
        return set(inspect.signature(self.draw).parameters) - {"results", "ax"}


def _has_limit_in_distance(results: "Results") -> bool:
    return any(limit.status == "ok" and limit.in_distance for limit in results.limits)


# In the order of the report.
_ENTRIES = (
    FigureEntry(
        name="limits-frequency",
        function="points.limits_against_frequency",
        section="limits",
        caption="Each limit against the frequency that turned its h_rss into distance, with a "
        "marker for each family of waveforms.",
    ),
    FigureEntry(
        name="limits-waveform",
        function="points.limits_by_waveform",
        section="limits",
        caption="Each waveform's limits, with those of campaigns in distance.",
        is_wanted=_has_limit_in_distance,
    ),
    FigureEntry(
        name="limits-energy",
        function="curves.limits_against_energy",
        section="limits",
        caption="Each limit against the energy that a source radiates.",
        # In Euclidean space, every limit goes as the energy to the power -3/2.
        is_wanted=lambda results: any(limit.energy_curves for limit in results.limits),
    ),
    FigureEntry(
        name="exclusion",
        function="curves.exclusion",
        section="sensitivities",
        caption="The limit in events a year, if every burst arrived with one amplitude. Points "
        "that rest on few found injections are left out.",
    ),
    FigureEntry(
        name="cumulative-rate",
        function="events.cumulative_rate",
        section="zerolag",
        caption="The rate of events above each statistic, with the bands of noise alone and the "
        "thresholds of a detection.",
    ),
    FigureEntry(
        name="cumulative-ifar",
        function="events.cumulative_ifar",
        section="zerolag",
        caption="The number of events at or above each inverse false-alarm rate of the whole "
        "search, with the Poisson bands of noise alone. A zero-lag that reaches one of a test's "
        "thresholds is a detection.",
    ),
    FigureEntry(
        name="efficiency",
        function="curves.efficiency",
        section="sensitivities",
        caption="The share of injections that would be a detection alone, with 68% intervals.",
    ),
    FigureEntry(
        name="sensitive-volume",
        function="curves.sensitive_volume",
        section="sensitivities",
        caption="The volume in which one event is found, at each false-alarm rate.",
    ),
    FigureEntry(
        name="trace",
        function="curves.trace",
        section="errors",
        caption="Each Robbins-Monro estimate as trials accumulate, over the exact limit where "
        "there is one.",
    ),
)
FIGURES = {entry.name: entry for entry in _ENTRIES}
