"""Reads published limits from a small table, and fits them in beside the runs' own."""

import math
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import astropy.units as u
import numpy as np

from estlimits._tools.errors import InputError, KeyNeeded, as_path
from estlimits.config.loading import load_file_table
from estlimits.cosmology import EUCLIDEAN
from estlimits.doubts import LimitWarning
from estlimits.loading.side_files import side_source
from estlimits.population.geometry import energy_scaling
from estlimits.readers.side_files.overlays import OVERLAY
from estlimits.readers.side_files.reader import Rows, read_rows
from estlimits.reporting.figures.plot_data import PlotData, Shape, percent

Overlay: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
Overlays: TypeAlias = Overlay | Sequence[Overlay] | None
_SHIPPED = Path(__file__).with_name("published")


@dataclass(frozen=True, kw_only=True)
class Published:
    """One published limit, in Gpc⁻³ yr⁻¹, Hz and M☉c². `place` is where it was read."""

    place: str
    source: str
    shape: Shape
    test: str
    rate_density: float
    confidence: float
    frequency: float | None
    energy: float | None
    cosmology: str
    is_rescaled: bool = False

    def at_energy(self, energy: float | None) -> "Published":
        """Rescale to the figure's energy, which is None if every campaign is in distance."""
        if self.energy is None:
            return self
        if energy is None:
            raise InputError(
                f"{self.place}: this limit is for one radiated energy, but the runs' campaigns are "
                "in distance and have none"
            )
        if math.isclose(self.energy, energy, rel_tol=1e-6):
            return self
        if self.cosmology != EUCLIDEAN:
            raise InputError(
                f"{self.place}: a limit in the {self.cosmology} cosmology does not scale as "
                f"E^(-3/2), so it cannot be moved to another energy; draw the figure at its own, "
                f'"{self.energy:g} Msun"'
            )
        factor = energy_scaling(self.energy * u.Msun, energy * u.Msun)
        return replace(
            self, rate_density=self.rate_density * factor, energy=energy, is_rescaled=True
        )

    def label(self, data: PlotData) -> str:
        """Label the limit by its source, with whatever sets it apart from the runs."""
        notes = []
        confidence = data.confidence
        if confidence is None or not math.isclose(self.confidence, confidence, rel_tol=1e-6):
            notes.append(percent(self.confidence))
        if any(run.settings.cosmology != self.cosmology for run in data.runs):
            notes.append(self.cosmology[0].upper() + self.cosmology[1:])
        if self.is_rescaled:
            notes.append("rescaled")
        if not notes:
            return self.source
        return f"{self.source} ({', '.join(notes)})"


def read_overlays(
    overlays: Overlays, data: PlotData, tests: Collection[str], need_frequency: bool
) -> list[Published]:
    """Read the published limits that a figure shows.

    Those of other tests are left out, unless their source has none of these.
    """
    if overlays is None:
        return []
    if not isinstance(overlays, list | tuple):
        overlays = [cast(Overlay, overlays)]
    published = []
    for overlay in overlays:
        published += _read(overlay)
    for limit in published:
        if need_frequency and limit.frequency is None:
            raise InputError(
                f"{limit.place}: this limit has no frequency, so only the figure limits-waveform "
                "can show it"
            )
    sources_with_test = {limit.source for limit in published if limit.test in tests}
    shapes = data.shapes
    return [
        replace(limit, shape=_matching_shape(limit.shape, shapes))
        for limit in published
        if limit.source not in sources_with_test or limit.test in tests
    ]


def run_labels(data: PlotData, published: list[Published]) -> list[str]:
    """Label the runs, with whatever sets each apart from the rest of the figure."""
    cosmologies = {run.settings.cosmology for run in data.runs}
    all_are_simulated = all(run.simulated for run in data.runs)
    labels = []
    for label, run in zip(data.labels_with_confidence, data.runs, strict=True):
        if published and not label:
            label = "This work"
        if len(cosmologies) > 1:
            label += f", {run.settings.cosmology}"
        if published and all_are_simulated:
            label += " (simulated)"
        labels.append(label)
    return labels


def all_shapes(data: PlotData, published: list[Published]) -> list[Shape]:
    """List the waveforms of the runs and of the published limits, each once."""
    shapes = data.shapes + [limit.shape for limit in published]
    return list(dict.fromkeys(shapes))


def _matching_shape(shape: Shape, shapes: list[Shape]) -> Shape:
    """Find the runs' waveform of this name, or the only one with this family and these numbers.

    If there is neither, the published waveform stays as it is.
    """
    for candidate in shapes:
        if candidate.name == shape.name:
            return candidate
    if not shape.family:
        return shape
    alike = [
        candidate
        for candidate in shapes
        if candidate.family == shape.family and candidate.numbers == shape.numbers
    ]
    return alike[0] if len(alike) == 1 else shape


def _path_of(overlay: str | os.PathLike[str]) -> Path:
    """Find the user's file, or else the table of that name that comes with estlimits."""
    path = as_path(overlay)
    if path.is_file():
        return path
    shipped = {table.stem: table for table in _SHIPPED.glob("*.csv")}
    if str(overlay) not in shipped:
        raise InputError(
            f"{path}: there is no such file, and no overlay of that name comes with estlimits; "
            f"it has {', '.join(sorted(shipped))}"
        )
    return shipped[str(overlay)]


def _read(overlay: Overlay) -> list[Published]:
    """Read one overlay's limits, and warn of any doubt on its file."""
    if isinstance(overlay, Mapping):
        source = side_source(load_file_table(overlay, "overlay"))
    else:
        source = side_source(str(_path_of(overlay)))
    source = replace(source, request=replace(source.request, anchor="rate_density"))
    try:
        [rows], cut_flow = read_rows(OVERLAY, source)
    except KeyNeeded as error:
        table = f"""--overlay '{{ file = "{source.paths[0].name}", … }}'"""
        raise InputError(f"{error}. Such keys go in a dictionary, or in {table}") from error
    for doubt in cut_flow.doubts:
        warnings.warn(LimitWarning(doubt), stacklevel=2)
    return [_published(rows, index) for index in range(len(rows))]


def _published(rows: Rows, index: int) -> Published:
    """Check one row of an overlay, and turn it into a limit."""

    def text(key: str, default: str = "") -> str:
        if key not in rows.values:
            return default
        cell = str(rows.values[key][index])
        return cell if cell else default

    def number(key: str) -> float | None:
        if key not in rows.values or np.isnan(rows.values[key][index]):
            return None
        return float(rows.values[key][index])

    table = rows.table
    place = f"{table.path}, {table.row_word} {rows.chunk.row_number(index)}"
    frequency = number("frequency")
    energy = number("energy")
    cosmology = text("cosmology", default=EUCLIDEAN)
    if cosmology.lower() == EUCLIDEAN:
        cosmology = EUCLIDEAN
    if frequency is not None and energy is None:
        raise InputError(
            f"{place}: a limit at a frequency holds for one radiated energy; give it in a column "
            "'energy', in solar masses"
        )
    waveform = text("waveform")
    if not waveform:
        if frequency is None:
            raise InputError(f"{place}: a limit needs a 'frequency' or a 'waveform'")
        waveform = f"{frequency:g} Hz"
    return Published(
        place=place,
        source=text("source", default=table.path.stem),
        shape=Shape.named(waveform),
        test=text("test"),
        rate_density=float(rows.values["rate_density"][index]),
        confidence=float(rows.values["confidence"][index]),
        frequency=frequency,
        energy=energy,
        cosmology=cosmology,
    )
