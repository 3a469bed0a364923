"""Limits as points with arrows: against frequency, or in a row for each waveform."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation

from estlimits.reporting.figures import placing
from estlimits.reporting.figures.comparison import MARKER_SIZE, Comparison, Point, Series
from estlimits.reporting.figures.legends import Entry
from estlimits.reporting.figures.lettering import RATE_DENSITY_LABEL, fitted, lettered, width_of
from estlimits.reporting.figures.names import typeset_names
from estlimits.reporting.figures.sheet import COLUMN, Panels, Sheet
from estlimits.reporting.figures.style import TICK_FONT_SIZE, sample
from estlimits.reporting.figures.ticks import logarithmic, size_in_points

# Lengths are in points.
_ARROW_LENGTH = placing.BELOW - 0.9
_DOWN = Path(
    np.array([(0, -1), (0, -5.4), (1, -5.4), (0, -7.6), (-1, -5.4), (0, -5.4), (0, -1)]),
    closed=True,
)
_LEFT = _DOWN.transformed(Affine2D().rotate_deg(-90))
_NAME_SIZE, _NUMBER_SIZE, _WIDEST_NAME = 7.0, 6.0, 115.0
_WIDEST_ROW_NAME, _LANE = 95.0, MARKER_SIZE + 1.2
_MOST_NAMED_IN_PLACE = 12
_HEIGHTS, _HEIGHT_FOR_MANY = (165, 180, 195, 210), 280
_MOVED = "Points that would overlap are moved sideways."


def against_frequency(comparison: Comparison, ax: Panels) -> Figure:
    """Names stand by their points if they fit, and numbers if those do. Otherwise it is rows."""
    names = _names(comparison)
    family = {shape.name: shape.family for shape in comparison.shapes}
    in_order = sorted(names, key=lambda name: (family[name], _frequency_of(comparison, name) or 0))
    members = {name: _members(comparison, name) for name in in_order}
    sheet = Sheet(ax, comparison.mark)
    [axes] = sheet.panels
    points = [point for series in comparison.series for point in series.points]
    logarithmic(axes, "xy")
    axes.set_xlim(_span([point.frequency or 0 for point in points], 0.11, 0.11, 0.6))
    axes.set_ylim(_span([point.rate_density for point in points], 0.12, 0.11, 1.2))
    sheet.label(axes, "Frequency (Hz)", RATE_DENSITY_LABEL, comparison.heading)

    def clusters_at(height: float) -> list[placing.Cluster]:
        sheet.height = height
        sheet.arrange()
        return [placing.Cluster.of([_at(axes, p) for _, p in own]) for own in members.values()]

    # A taller panel is better than points that are moved.
    heights = _HEIGHTS if len(names) <= _MOST_NAMED_IN_PLACE else (_HEIGHT_FOR_MANY,)
    clusters = clusters_at(
        next((h for h in heights if placing.are_apart(clusters_at(h))), heights[0])
    )
    tags, size, key = [fitted(names[n], _WIDEST_NAME, _NAME_SIZE) for n in members], _NAME_SIZE, []
    placed = None
    if len(tags) <= _MOST_NAMED_IN_PLACE:
        placed = placing.beside_names(clusters, _sizes(tags, size), size_in_points(axes))
    if placed is None:
        tags, size = [str(number + 1) for number in range(len(tags))], _NUMBER_SIZE
        placed = placing.under_numbers(clusters, _sizes(tags, size), size_in_points(axes))
        key = [(f"{tag}  {names[name]}", None) for tag, name in zip(tags, members, strict=True)]
    if placed is None:
        if ax is not None:
            axes.clear()
        return by_waveform(comparison, ax, by_frequency=True)

    for own, tag, (cluster, box) in zip(members.values(), tags, placed, strict=True):
        _draw_cluster(axes, own, cluster, box, tag, size)
    taken = [
        Bbox.from_extents(*box).padded(5) for cluster, name in placed for box in (cluster.box, name)
    ]
    sheet.legend(_entries(comparison), taken=taken)
    if key:
        sheet.key(key)
    if any(abs(shift) > 1 for cluster, _ in placed for shift in cluster.shifts):
        sheet.key([(_MOVED, None)])
    return sheet.finished()


def by_waveform(comparison: Comparison, ax: Panels, by_frequency: bool = False) -> Figure:
    """Points that would touch get lanes of their own within their waveform's row."""
    names, notes = _row_names(comparison, by_frequency)
    rates = [point.rate_density for series in comparison.series for point in series.points]
    low, high = _span(rates, 0.13, 0.08, 1.2)
    widest = max(
        width_of(line, TICK_FONT_SIZE) for text in names.values() for line in text.split("\n")
    )
    width = size_in_points(ax)[0] if isinstance(ax, Axes) else COLUMN - widest - 15
    touching = (placing.ABOVE + placing.BELOW + 1) / width * math.log(high / low)

    edges, drawn = [0.0], []
    for name, text in names.items():
        members = _members(comparison, name)
        lanes = placing.lanes([math.log(point.rate_density) for _, point in members], touching)
        height = max(_LANE * max(lanes) + 9.5, 9.5 * text.count("\n") + 11)
        first = edges[-1] + (height - _LANE * max(lanes)) / 2
        drawn += [
            (*member, first + _LANE * lane) for member, lane in zip(members, lanes, strict=True)
        ]
        edges.append(edges[-1] + height)

    sheet = Sheet(ax, comparison.mark, height=max(30, edges[-1] + 6))
    [axes] = sheet.panels
    for series in comparison.series:
        own = [(point.rate_density, level) for one, point, level in drawn if one is series]
        _draw(axes, [rate for rate, _ in own], [level for _, level in own], series, _LEFT)
    rule: dict[str, Any] = {"color": "0.85", "linewidth": 0.4, "zorder": 0}
    axes.hlines(edges[1:-1], 0, 1, transform=axes.get_yaxis_transform(), **rule)
    logarithmic(axes, "x")
    axes.set(xlim=(low, high), ylim=(edges[-1] + 3, -3))
    middles = (np.array(edges[1:]) + edges[:-1]) / 2
    axes.set_yticks(middles, list(names.values()), linespacing=1.05, **lettered("", TICK_FONT_SIZE))
    axes.tick_params(axis="y", left=False, right=False)
    fits_on_top = width_of(comparison.heading) + width_of(f"    {comparison.mark}") < width
    sheet.label(axes, RATE_DENSITY_LABEL, title=comparison.heading if fits_on_top else "")
    sheet.key(_entries(comparison))
    for note in notes if fits_on_top else (comparison.heading, *notes):
        sheet.key([(note, None)])
    return sheet.finished()


def _row_names(comparison: Comparison, by_frequency: bool) -> tuple[dict[str, str], list[str]]:
    """In their order, on one line or two; and the notes that they need."""
    names, notes = _names(comparison), []
    frequencies = {name: _frequency_of(comparison, name) for name in names}
    if by_frequency:
        names = {
            name: names[name] + f", {frequencies[name]:.4g} Hz" * (" Hz" not in names[name])
            for name in sorted(names, key=lambda name: frequencies[name] or 0)
        }
    elif any(frequencies.values()) and not all(frequencies.values()):
        names = {name: text + "†" * (not frequencies[name]) for name, text in names.items()}
        notes = ["† Injected in distance, and not for this energy."]

    def broken(text: str) -> str:
        is_long = width_of(fitted(text, math.inf), TICK_FONT_SIZE) > _WIDEST_ROW_NAME
        lines = text.replace(", ", ",\n", 1).split("\n", 1) if is_long else [text]
        return "\n".join(fitted(line, _WIDEST_NAME, TICK_FONT_SIZE) for line in lines)

    return {name: broken(text) for name, text in names.items()}, notes


def _members(comparison: Comparison, name: str) -> list[tuple[Series, Point]]:
    return [(s, point) for s in comparison.series for point in s.points if point.waveform == name]


def _names(comparison: Comparison) -> dict[str, str]:
    """Of the waveforms that have a limit."""
    drawn = {point.waveform for series in comparison.series for point in series.points}
    return {name: text for name, text in typeset_names(comparison.shapes).items() if name in drawn}


def _frequency_of(comparison: Comparison, name: str) -> float | None:
    return _members(comparison, name)[0][1].frequency


def _entries(comparison: Comparison) -> list[Entry]:
    return [(series.label, sample(**series.style)) for series in comparison.series]


def _sizes(texts: list[str], size: float) -> list[tuple[float, float]]:
    return [(width_of(text, size), size + 0.5) for text in texts]


def _span(values: list[float], under: float, over: float, least: float) -> tuple[float, float]:
    """A logarithmic range of at least `least` decades, with these shares of it left free."""
    low, high = math.log10(min(values)), math.log10(max(values))
    decades = max(least, (high - low) / (1 - under - over))
    spare = (decades - (high - low)) / (under + over)
    return 10 ** (low - spare * under), 10 ** (high + spare * over)


def _at(axes: Axes, point: Point) -> tuple[float, float]:
    pixels = axes.transData.transform((point.frequency or 0, point.rate_density)) - axes.bbox.p0
    x, y = pixels * 72 / axes.figure.dpi
    return x, y


def _draw_cluster(
    axes: Axes,
    members: list[tuple[Series, Point]],
    cluster: placing.Cluster,
    box: placing.Box,
    tag: str,
    size: float,
) -> None:
    """The data keep their true frequencies: only the drawing is moved."""
    for (series, point), shift in zip(members, cluster.shifts, strict=True):
        moved = axes.transData + ScaledTranslation(shift / 72, 0, axes.figure.dpi_scale_trans)
        _draw(axes, [point.frequency or 0], [point.rate_density], series, _DOWN, transform=moved)
    first = members[0][1]
    x, y = _at(axes, first)
    right, up = (box.left + box.right) / 2 - x, box.bottom + 0.25 * size - y
    axes.text(
        first.frequency or 0,
        first.rate_density,
        tag,
        ha="center",
        va="baseline",
        transform=axes.transData
        + ScaledTranslation(right / 72, up / 72, axes.figure.dpi_scale_trans),
        **lettered(tag, size),
    )


def _draw(
    axes: Axes, x: Sequence[float], y: Sequence[float], series: Series, arrow: Path, **more: Any
) -> None:
    more |= {"scalex": False, "scaley": False}
    axes.plot(
        x,
        y,
        linestyle="",
        marker=arrow,
        markersize=2 * _ARROW_LENGTH,
        markeredgewidth=0.55,
        color=series.style["color"],
        gid="arrow",
        **more,
    )
    axes.plot(x, y, gid="limit", zorder=3, **series.style, **more)
