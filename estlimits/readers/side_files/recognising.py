"""Tells which kind of side file a table is, for `estlimits inspect`, and suggests its keys."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from estlimits._tools.errors import InputError
from estlimits.readers.side_files.curves import NOISE_CURVE, WAVEFORM
from estlimits.readers.side_files.distances import SHARE_NAMES, distance_column
from estlimits.readers.side_files.known import KNOWN_SIGNALS, are_gps_times
from estlimits.readers.side_files.overlays import OVERLAY
from estlimits.readers.side_files.reader import FileKind, Sample, columns_of_kind, spelling
from estlimits.readers.side_files.segments import GATES, SEGMENTS
from estlimits.readers.tables.units import meaning_of, unit_as_it_stands

# GLADE+ has no header. Its eighth column says whether a row is a galaxy or a quasar.
_GLADE_WIDTH = 40
_GLADE_TYPE = 7
_GLADE_DISTANCE = 32
_GLADE_MASS = 35
_LARGEST_STRAIN = 1e-12
_LONGEST_TAPER = 10
_FEWEST_SAMPLES = 20


class Suggestion(NamedTuple):
    """How a config reads a side file.

    `key` names the file in `section`, below the `lines` that the section needs too. `keys` go in
    the file's table, and `columns` are those that would be read.
    """

    what: str
    section: str
    key: str
    columns: list[str]
    keys: dict[str, Any]
    lines: tuple[str, ...] = ()


def recognise(sample: Sample) -> Suggestion | None:
    """Suggest how to read a table as a side file; None if it looks like no kind of one."""
    recognisers: tuple[Callable[[Sample], Suggestion | None], ...]
    recognisers = (_overlay, _segments, _gates, _known, _distances, _noise_curve, _waveform)
    for recogniser in recognisers:
        try:
            suggestion = recogniser(sample)
        except InputError:
            continue
        if suggestion is not None:
            return suggestion
    return None


def _columns(kind: FileKind, sample: Sample) -> dict[str, str]:
    return columns_of_kind(kind, sample, {})


def _has_no_header(sample: Sample) -> bool:
    return all(re.fullmatch(r"col\d+", name) for name in sample.table.columns)


def _overlay(sample: Sample) -> Suggestion:
    """Recognise a table of published limits, by the names of its columns."""
    columns = _columns(OVERLAY, sample)
    return Suggestion(
        what="published limits",
        section="",
        key="overlay",
        columns=[columns["rate_density"]],
        keys={},
    )


def _segments(sample: Sample) -> Suggestion | None:
    """Recognise segments, by a column named as a start or by pairs of GPS times."""
    columns = _columns(SEGMENTS, sample)
    edges = [columns[key] for key in ("start", "end", "duration") if key in columns]
    if not re.search("start|begin", spelling(columns["start"])):
        starts, ends = map(sample.numbers, edges)
        if not (are_gps_times(starts) and are_gps_times(ends) and np.all(ends >= starts)):
            return None
    lines = ["# If this is time to take out, write `vetoes` in place of `segments`."]
    flags = sample.table.attributes.get("flags", ())
    if len(flags) > 1:
        lines.append(f"# To use only some flags, add `flag`. It has {', '.join(flags[:20])}.")
    return Suggestion(
        what="segments or vetoes",
        section="[zerolag]",
        key="segments",
        columns=edges,
        keys={},
        lines=tuple(lines),
    )


def _gates(sample: Sample) -> Suggestion | None:
    """Recognise gates, by a half-width or by three bare columns that end in a short taper."""
    columns = _columns(GATES, sample)
    if not are_gps_times(sample.numbers(columns["centre"])):
        return None
    if "half" not in spelling(columns["half_width"]):
        if not _has_no_header(sample) or len(sample.numeric_columns) != 3:
            return None
        tapers = sample.numbers(sample.numeric_columns[2])
        if len(np.unique(tapers)) > max(1, len(tapers) / 10) or tapers.max() > _LONGEST_TAPER:
            return None
    lines = ('segments = "?"  # the time that the gates are taken out of',)
    keys = {"format": "gates"}
    return Suggestion(
        what="gates",
        section="[zerolag]",
        key="vetoes",
        columns=list(columns.values()),
        keys=keys,
        lines=lines,
    )


def _known(sample: Sample) -> Suggestion | None:
    """Recognise known signals, by their names or as a list that has only GPS times."""
    columns = _columns(KNOWN_SIGNALS, sample)
    if not are_gps_times(sample.numbers(columns["gps"])):
        return None
    # Times alone, or with other numbers, are as likely to be a search's events.
    is_plain_list = len(sample.numeric_columns) == 1 and not _has_no_header(sample)
    if not is_plain_list and not lists_signals(sample):
        return None
    return Suggestion(
        what="known signals",
        section="[zerolag]",
        key="known",
        columns=[columns["gps"]],
        keys={},
    )


def lists_signals(sample: Sample) -> bool:
    """Say whether a table has GPS times, and names such as GW150914 for its rows."""
    try:
        columns = _columns(KNOWN_SIGNALS, sample)
    except InputError:
        return False
    names = sample.words(columns["name"]) if "name" in columns else []
    return any(re.match(r"(GW|S|GRB ?)\d{6}", name) for name in names)


def _distances(sample: Sample) -> Suggestion | None:
    """Recognise GLADE+, or any table with distances and no times."""
    table = sample.table
    is_as_wide = len(table.columns) == _GLADE_WIDTH
    if is_as_wide and set(sample.words(table.columns[_GLADE_TYPE])) <= {"G", "Q"}:
        column = table.columns[_GLADE_DISTANCE]
        mass = table.columns[_GLADE_MASS]
        keys = {"column": column, "unit": "Mpc"}
        lines = ('name = "?"', f'# To weight by stellar mass, add weight = "{mass}".')
        return Suggestion(
            what="GLADE+ galaxies",
            section="[[population]]",
            key="distance",
            columns=[column],
            keys=keys,
            lines=lines,
        )
    shares = [name for name in table.columns if SHARE_NAMES.search(name)]
    column = distance_column(sample, shares)
    meaning = meaning_of(table, column)
    if meaning is None and spelling(column) != "d":
        return None
    # Injections whose triggers are in another file have distances too, and times.
    if any(re.fullmatch("(.*time|gps|tc)", spelling(name)) for name in table.columns):
        return None
    keys = {"redshift": column} if meaning == "redshift" else {"column": column}
    if meaning not in ("redshift", "modulus") and unit_as_it_stands(table, column) is None:
        keys["unit"] = "?"
    if shares:
        name = shares[0]
        if re.search("cumul|cdf", name, re.IGNORECASE):
            keys["cumulative"] = name
        elif re.search("density|pdf", name, re.IGNORECASE):
            keys["density"] = name
        else:
            keys["weight"] = name
    lines = ('name = "?"', "# Without a `weight` or a `log10_weight`, a list's rows count alike.")
    return Suggestion(
        what="distances",
        section="[[population]]",
        key="distance",
        columns=[column],
        keys=keys,
        lines=lines,
    )


def _noise_curve(sample: Sample) -> Suggestion | None:
    """Recognise a noise curve, by its names or by tiny values at rising frequencies."""
    columns = _columns(NOISE_CURVE, sample)
    frequencies = sample.numbers(columns["frequency"])
    noise = sample.numbers(columns["asd"] if "asd" in columns else columns["psd"])
    is_named = re.search("[ap]sd", " ".join(map(spelling, columns.values())))
    is_like_noise = np.all(noise > 0) and np.median(noise) < _LARGEST_STRAIN
    if not is_named and not (is_like_noise and frequencies.max() > 100):
        return None
    if np.any(np.diff(frequencies) <= 0):
        return None
    return Suggestion(
        what="a noise curve",
        section="[simulation]",
        key="asd",
        columns=list(columns.values()),
        keys={},
    )


def _waveform(sample: Sample) -> Suggestion | None:
    """Recognise a waveform, by the name of its strain or by its smoothness."""
    columns = _columns(WAVEFORM, sample)
    strain = sample.numbers(columns["hplus"])
    is_named = re.fullmatch(r"r?h(p|plus|\+)|strain", spelling(columns["hplus"]))
    # A strain changes little from one sample to the next, unlike a list of events.
    is_smooth = len(strain) >= _FEWEST_SAMPLES and np.std(np.diff(strain)) < np.std(strain)
    if "time" in columns:
        is_like_strain = is_smooth and not are_gps_times(sample.numbers(columns["time"]))
    else:
        is_like_strain = is_smooth and strain.min() < 0 and strain.max() < _LARGEST_STRAIN
    if not is_named and not is_like_strain:
        return None
    lines = () if "time" in columns else ('sample_rate = "?"  # as in "16384 Hz"',)
    return Suggestion(
        what="a waveform",
        section="[[injections]]",
        key="waveform_file",
        columns=list(columns.values()),
        keys={},
        lines=lines,
    )
