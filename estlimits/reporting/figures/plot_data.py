"""What a figure is drawn from: its runs, loaded and labelled, and the names of their waveforms."""

import math
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import astropy.units as u

from estlimits._tools.errors import InputError, require_choice, require_type
from estlimits._tools.units import RATE_DENSITY, QuantityLike, as_energy, in_solar_masses
from estlimits.doubts import Doubt, has_closed_box
from estlimits.limits.result import Limit
from estlimits.reporting.answer import chosen_test
from estlimits.reporting.clauses import passed_tests
from estlimits.reporting.figures.style import ENERGY, SOLAR_ENERGY, Math, literal, scientific
from estlimits.reporting.tables.building import with_waveforms
from estlimits.reporting.tables.model import parameters_of
from estlimits.results.combining import Run, as_runs
from estlimits.results.records import Results, WaveformSummary
from estlimits.sensitivities.exclusion import Exclusion
from estlimits.sensitivities.levels import Sensitivity
from waveforms import parse

Runs: TypeAlias = Run | Sensitivity | Exclusion | Sequence[Run | Sensitivity | Exclusion]
Labels: TypeAlias = str | Sequence[str] | None
Names: TypeAlias = str | Sequence[str] | None
T = TypeVar("T")
SIMULATED = "SIMULATED"
_LONGEST_TITLE_AS_LABEL = 24
# As the burst searches of LIGO and Virgo abbreviate them.
_FAMILIES = {"Sine-Gaussian": "SG", "White-noise burst": "WNB", "Gaussian": "GA", "Ringdown": "RD"}
# The font's own italics, so that a name needs no mathematics.
_SYMBOLS = {
    "Q": "𝑄",
    "e": "𝑒",
    "tau": "𝜏",
    "sigma": "𝜎",
    "df": "Δ𝑓",
    "phase": "𝜙",
    "f_low": r"$f_\mathrm{low}$",
}


class NothingToDraw(InputError):
    """These results lack what the figure shows."""


class Shape(NamedTuple):
    """A waveform's name, its family's initials, and parameters such as "Q = 9" or "circular"."""

    name: str
    family: str = ""
    parameters: tuple[str, ...] = ()

    @classmethod
    def of(cls, summary: WaveformSummary) -> "Shape":
        """Describe a run's waveform by the parameters that name its row in a table."""
        if summary.family not in _FAMILIES or summary.label == summary.name:
            return cls(summary.name)
        parameters = tuple(parameter.plain for parameter in parameters_of(summary))
        return cls(summary.name, _FAMILIES[summary.family], parameters)

    @classmethod
    def named(cls, name: str) -> "Shape":
        """Describe a waveform of which only the name is known."""
        with suppress(ValueError):
            waveform = parse(name)
            return cls(name, _FAMILIES[waveform.family], tuple(waveform.label.split(", ")))
        return cls(name)

    @property
    def numbers(self) -> tuple[str, ...]:
        """The parameters that have a value, such as "Q = 9"."""
        return tuple(parameter for parameter in self.parameters if " = " in parameter)

    @property
    def q(self) -> float | None:
        """A sine-Gaussian's quality factor."""
        for parameter in self.parameters:
            symbol, _, value = parameter.partition(" = ")
            if symbol == "Q":
                return float(value)
        return None

    def differences(self, shapes: list["Shape"]) -> list[str]:
        """List its parameters after the first that some other waveform of its family lacks."""
        relatives = [other for other in shapes if other.family == self.family]
        differing = []
        for parameter in self.parameters[1:]:
            if any(parameter not in relative.parameters for relative in relatives):
                differing.append(parameter)
        return differing

    def typeset(self, parameters: Sequence[str]) -> str:
        """Write its family's initials with these parameters, or its name if it has no family."""
        if not self.family:
            return self.name
        words = []
        for parameter in parameters:
            symbol, equals, value = parameter.partition(" = ")
            if symbol == "f0":
                words.append(literal(value))
            else:
                words.append(_SYMBOLS.get(symbol, literal(symbol)) + equals + literal(value))
        return Math(f"{self.family} {', '.join(words)}".strip())


@dataclass(frozen=True)
class PlotData:
    """The runs that a figure shows. A lone run's label is empty, unless the user gave one."""

    runs: list[Results]
    labels: list[str]

    @classmethod
    def of(
        cls, results: Runs, labels: Labels, energy: QuantityLike | None, waveforms: Names = None
    ) -> "PlotData":
        """Load and label a user's runs, keep these `waveforms`, and rescale them to `energy`."""
        runs = as_runs(_unwrapped(results))
        if not runs:
            raise InputError("a figure needs at least one run")
        if labels is None:
            names = _default_labels(runs, results)
        else:
            names = _checked_labels(labels, len(runs))
        if not all(run.simulated for run in runs):
            for index, run in enumerate(runs):
                if run.simulated:
                    names[index] += " (simulated)"
        if waveforms is not None:
            runs = with_waveforms(runs, waveforms)
        if energy is not None:
            runs = _at_energy(runs, as_energy(energy))
        return cls(runs, names)

    def mark(self, has_published: bool = False) -> str:
        """Word the mark that says that the figure is no measurement. It is empty if it is one."""
        simulated = [bool(run.simulated) for run in self.runs]
        if not any(simulated):
            mark = ""
        elif all(simulated) and not has_published:
            mark = SIMULATED
        else:
            mark = f"PARTLY {SIMULATED}"
        doubts = list(chain.from_iterable(run.doubts for run in self.runs))
        return joined_marks(mark, doubts)

    @property
    def shapes(self) -> list[Shape]:
        """The runs' waveforms, each named once."""
        summaries = {}
        for run in self.runs:
            for summary in run.waveforms:
                summaries[summary.name] = summary
        return [Shape.of(summary) for summary in summaries.values()]

    @property
    def confidence(self) -> float | None:
        """The runs' confidence level; None if they differ in it."""
        levels = {run.settings.confidence for run in self.runs}
        return levels.pop() if len(levels) == 1 else None

    def heading(
        self, tests: Collection[str], *, both_ends: bool = False, has_published: bool = False
    ) -> str:
        """Say what these tests' limits are, and whether the zero-lag has made them void."""
        are_intervals = [run.settings.kind == "interval" for run in self.runs]
        if has_published:
            are_intervals.append(False)
        level = "" if self.confidence is None else f"{percent(self.confidence)} "
        intervals = "central intervals" if both_ends else "intervals' upper ends"
        if all(are_intervals):
            what = intervals
        elif any(are_intervals):
            what = "limits and intervals" if both_ends else "limits and upper ends"
        else:
            what = "upper limits"
        for run in self.runs:
            if run.settings.kind == "null" and set(tests) & set(passed_tests(run).names):
                what += " (some void)" if len(self.runs) * len(tests) > 1 else " (void)"
                break
        heading = level + what
        return heading[0].upper() + heading[1:]

    @property
    def labels_with_confidence(self) -> list[str]:
        """The labels, each with its run's confidence level if the heading cannot state it."""
        if self.confidence is not None:
            return list(self.labels)
        return [
            f"{name}, {percent(run.settings.confidence)}"
            for name, run in zip(self.labels, self.runs, strict=True)
        ]

    def each(self, part_of: Callable[[Results], T]) -> list[T]:
        """Apply a function to every run, and name the run if it has nothing to draw."""
        parts = []
        for name, run in zip(self.labels, self.runs, strict=True):
            try:
                parts.append(part_of(run))
            except NothingToDraw as lack:
                if not name:
                    raise
                raise NothingToDraw(f"{name}: {lack}") from None
        return parts

    def named_tests(self, test: Names) -> list[str]:
        """List the tests that a user named, and refuse one that none of the runs has."""
        if test is None:
            return []
        names: list[Any] = list(test) if isinstance(test, list | tuple) else [test]
        known = dict.fromkeys(chain.from_iterable(run.settings.tests for run in self.runs))
        for name in names:
            require_type("the name of a test", name, str)
            require_choice("test", name, known)
        return names


def joined_marks(mark: str, doubts: Iterable[Doubt]) -> str:
    """Add to a figure's mark that the box is closed, if one of the doubts says so."""
    marks = [mark] if mark else []
    if has_closed_box(doubts):
        marks.append("CLOSED BOX")
    return ", ".join(marks)


def _unwrapped(results: Any) -> Any:
    """Replace each sensitivity and exclusion curve with the Results that it belongs to."""
    if isinstance(results, list | tuple):
        return [_unwrapped(run) for run in results]
    if isinstance(results, Sensitivity | Exclusion) and results.context is not None:
        return results.context
    return results


def _at_energy(runs: list[Results], energy: u.Quantity) -> list[Results]:
    """Rescale the runs to an energy. Runs in distance that stand beside them stay as they are."""
    if all(run.settings.energy is None for run in runs):
        # Nothing here depends on the energy, which `at_energy` tells the user.
        return [run.at_energy(energy) for run in runs]
    return [run if run.settings.energy is None else run.at_energy(energy) for run in runs]


def limits_of(
    run: Results, tests: Sequence[str], *, need_frequency: bool, need_upper_end: bool
) -> list[Limit]:
    """List a run's limits that can be drawn: those of these tests, or else of the one to quote."""
    default = chosen_test(run)
    limits = []
    for limit in run.limits:
        has_lower_end = in_rate_unit(limit.lower) is not None and not need_upper_end
        is_wanted = limit.test in tests if tests else limit.test == default
        if is_wanted and (limit.status == "ok" or has_lower_end):
            limits.append(limit)
    if not limits and tests:
        raise NothingToDraw(f"there is no limit from the test {' or '.join(map(repr, tests))}")
    if not limits:
        raise NothingToDraw("there is no limit")
    if need_frequency:
        limits = [limit for limit in limits if not limit.in_distance]
    if not limits:
        raise NothingToDraw(
            "there is no limit from a campaign in h_rss; those in distance are in the figure "
            "limits-waveform, or limits_by_waveform in Python"
        )
    return limits


def in_rate_unit(rate: u.Quantity | None) -> float | None:
    """Give a rate density in Gpc⁻³ yr⁻¹, or None if it is absent or 0."""
    return float(rate.to_value(RATE_DENSITY)) if rate is not None and rate.value else None


def percent(confidence: float) -> str:
    return f"{100 * confidence:g}%"


def typeset_names(shapes: list[Shape]) -> dict[str, str]:
    """Choose what a figure calls each waveform: "SG 153 Hz, 𝑄 = 9" for SG153Q9.

    Each has its first parameter, and those that tell it from the others of its family. A lone
    waveform has all its numbers. One of no known family keeps the user's name.
    """
    names = {}
    for shape in shapes:
        if len(shapes) == 1:
            others = list(shape.numbers[1:])
        else:
            others = shape.differences(shapes)
        names[shape.name] = shape.typeset([*shape.parameters[:1], *others])
    counts = Counter(names.values())
    for name, text in names.items():
        if counts[text] > 1:
            names[name] = name
    return names


def _checked_labels(labels: str | Sequence[str], count: int) -> list[str]:
    """List the user's labels, and refuse them unless each run has a different one."""
    require_type("a list of labels", labels, str | list | tuple)
    names = [labels] if isinstance(labels, str) else list(labels)
    for name in names:
        require_type("text as a label", name, str)
    if len(names) != count:
        raise InputError(f"there are {count} runs but {len(names)} labels")
    if len(set(names)) < count:
        raise InputError("two runs have the same label, so the figure could not tell them apart")
    return names


def _default_labels(runs: list[Results], results: Runs) -> list[str]:
    """Label the runs by their titles, or else their folders' names, if those tell them apart."""
    if len(runs) == 1:
        return [""]
    titles = [run.title for run in runs if len(run.title) <= _LONGEST_TITLE_AS_LABEL]
    folders = []
    if isinstance(results, list | tuple):
        for run in results:
            if isinstance(run, str | os.PathLike):
                path = Path(run).resolve()
                folder = path if path.is_dir() else path.parent
                folders.append(folder.name)
    for names in (titles, folders):
        if all(names) and len(set(names)) == len(runs):
            return names
    return [f"Run {index + 1}" for index in range(len(runs))]


def comparable_waveforms(run: Results) -> list[WaveformSummary]:
    """List the waveforms that have no energy of their own or, if every one has, all of them."""
    without_own_energy = [summary for summary in run.waveforms if summary.energy is None]
    if without_own_energy:
        return without_own_energy
    return run.waveforms


def common_energy(data: PlotData) -> float | None:
    """Find the runs' one energy in M☉c²; None if every campaign is in distance."""
    energies = [
        in_solar_masses(run.settings.energy) for run in data.runs if run.settings.energy is not None
    ]
    if not energies:
        return None
    if not math.isclose(min(energies), max(energies), rel_tol=1e-6):
        raise InputError(
            f"these runs are for different energies ({min(energies):g} and {max(energies):g} "
            "Msun), so their limits cannot be compared; give one with `energy`"
        )
    return energies[0]


def with_energy(heading: str, data: PlotData) -> str:
    """Follow a heading of our own with the energy that the sources radiate."""
    for run in data.runs:
        if any(summary.energy is not None for summary in comparable_waveforms(run)):
            return f"{heading}, each at its own energy"
    energy = common_energy(data)
    if energy is None:
        return heading
    number = f"{energy:.3g}" if 0.01 <= energy < 999 else scientific(energy)
    return Math(rf"{heading}, ${ENERGY} = {number}\,{SOLAR_ENERGY}$")
