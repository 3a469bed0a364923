"""What was injected: each row's waveform, its h_rss, distance or redshift, and other columns."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Bools, Floats
from estlimits._tools.errors import ColumnError, InputError, in_column, located
from estlimits._tools.units import parse_unit
from estlimits.cosmology import EUCLIDEAN, Expansion, luminosity_expansion
from estlimits.cut_flow import CutFlow
from estlimits.measurements.campaign import parsed
from estlimits.measurements.validation import faulty, hrss_fault, plausible_hrss
from estlimits.readers.columns import Column, Kind, plain, without_group
from estlimits.readers.source import column_for
from estlimits.readers.tables.table import Chunk, Table
from estlimits.readers.tables.units import (
    COMOVING_DISTANCE,
    DISTANCE,
    FREQUENCY,
    HRSS,
    MASS,
    Measure,
    declared_unit,
    factor_of,
    meaning_of,
    require_linear,
    require_meaning,
    unit_of,
    written_unit,
)

_LARGEST_REDSHIFT = 1e3
_USUAL_CHIRP_COLUMNS = (
    {"chirp_distance": "chirp_distance"},
    {"chirp_mass": "mchirp"},
    {"chirp_mass": "chirp_mass"},
    {"mass1": "mass1", "mass2": "mass2"},
)
_MEASURES = {"frequency_column": FREQUENCY, "chirp_mass": MASS, "mass1": MASS, "mass2": MASS}
_RULE_OF = {"frequency_column": "frequency", "mass1": "mass", "mass2": "mass"}
# Columns that may split a file into waveforms, or into data of unlike sensitivity.
_GROUPING_NAMES = re.compile(
    r"(inj(ected|ection)?_|sim_|signal_|source_|mdc_)?"
    r"(name|type|kind|label|morphology|approximant|shape|signal|model|family|wf|waveform\w*"
    r"|f_?0|freq|frequency|central_freq(uency)?|q|bandwidth|duration|tau"
    r"|run|observing_run|period|epoch|network|ifos)"
)
_MOST_COLUMNS_SEARCHED = 40


class Amplitudes(NamedTuple):
    """Values in a campaign's unit, and how much of that unit one of the column's is at each."""

    values: Floats
    per_unit: Floats


@dataclass(frozen=True, kw_only=True)
class AmplitudeKeys:
    """What a config says of the column that gives each injection's h_rss, distance or redshift.

    Redshifts are converted in `cosmology`.
    """

    hrss: str | None = None
    hrss_scale: float = 1.0
    distance: str | None = None
    distance_unit: str | None = None
    redshift: str | None = None
    cosmology: str = EUCLIDEAN

    def key(self, table: Table) -> str:
        """Say which of "hrss", "distance" and "redshift" the column is."""
        if self.hrss:
            return "hrss"
        if self.distance:
            return "distance"
        if self.redshift:
            return "redshift"
        if "hrss" in table.defaults and not self.distance_unit:
            return "hrss"
        for key in ("distance", "redshift"):
            if key in table.defaults:
                return key
        return "distance" if self.distance_unit else "hrss"

    def is_comoving(self, table: Table) -> bool:
        """Say whether the column holds comoving distances, where those differ from any other."""
        if self.key(table) != "distance" or self.cosmology == EUCLIDEAN:
            return False
        return self._distance_measure(table) is COMOVING_DISTANCE

    def _distance_measure(self, table: Table) -> Measure:
        """Say which kind of distance the column holds, by its name or unit."""
        is_comoving = meaning_of(table, self.column(table)) == COMOVING_DISTANCE.what
        return COMOVING_DISTANCE if is_comoving else DISTANCE

    def column(self, table: Table) -> str:
        """Find the column of each injection's h_rss, distance or redshift."""
        key = self.key(table)
        return column_for(table, key, named=getattr(self, key), usual=key)

    def unit(self, table: Table) -> u.UnitBase | None:
        """Find the unit of a file's distances; None if it is in h_rss."""
        key = self.key(table)
        if key == "hrss":
            return None
        if key == "redshift":
            return parse_unit(self.distance_unit or "Mpc")
        column = self.column(table)
        if meaning_of(table, column) == "redshift":
            message = (
                f"{table.path}: column {column!r} is a redshift; name it as `redshift`, in "
                "place of `distance`"
            )
            raise ColumnError(message, column)
        return unit_of(table, column, self._distance_measure(table), self.distance_unit)

    def expansion(self) -> Expansion:
        """Give the cosmology in which the column's redshifts become distances.

        A pipeline's own redshifts were turned into amplitudes in Planck15.
        """
        return luminosity_expansion(self.cosmology if self.redshift else EUCLIDEAN)

    def read(self, table: Table, chunk: Chunk, unit: u.UnitBase | None) -> Amplitudes:
        """Read the amplitudes in `unit`, or in Hz^-1/2, and refuse any that cannot be used."""
        column = self.column(table)
        key = self.key(table)
        stored = chunk.columns[column].astype(np.float64)
        if unit is None:
            scale = self._hrss_scale(table, column)
            usable = plausible_hrss(stored * scale)
        else:
            bound = _LARGEST_REDSHIFT if key == "redshift" else np.inf
            usable = (stored > 0) & (stored < bound)
        if not usable.all():
            index = int(usable.argmin())
            value = stored[index]
            fault = _hrss_fault(value, scale) if unit is None else _fault(key, value)
            raise ColumnError(f"{table.place(chunk, index, column)}: {fault}", column)
        if key == "redshift":
            require_meaning(table, column, "redshift")
            table.units_used[column] = f"redshift ({self.expansion().name})"
            distances, slopes = self.expansion().distance_at(stored)
            per_gpc = u.Gpc.to(unit)
            return Amplitudes(distances * per_gpc, slopes * per_gpc)
        if unit is not None:
            scale = float(u.Quantity(1, self.unit(table)).to_value(unit))
        if self.is_comoving(table):
            in_gpc = u.Quantity(1, unit).to_value(u.Gpc)
            expansion = luminosity_expansion(self.cosmology)
            with located(f"{table.path}, column {column!r}"), in_column(column):
                distances, slopes = expansion.distance_at_comoving(stored * scale * in_gpc)
            table.units_used[column] += f", comoving ({expansion.name})"
            return Amplitudes(distances / in_gpc, slopes * scale)
        return Amplitudes(stored * scale, np.full(len(stored), scale))

    def _hrss_scale(self, table: Table, column: str) -> float:
        """Find the factor to Hz^-1/2, from the column's unit or from `hrss_scale`."""
        declared = factor_of(table, column, HRSS)
        if math.isclose(declared, 1):
            if self.hrss_scale != 1:
                table.units_used[column] = f"{self.hrss_scale:g}/sqrt(Hz)"
            return self.hrss_scale
        if self.hrss_scale != 1 and not math.isclose(declared, self.hrss_scale):
            raise ColumnError(
                f"{table.path}: column {column!r} is in units of {declared:g} Hz^-1/2, but "
                f"hrss_scale is {self.hrss_scale:g}",
                column,
            )
        return declared


def _fault(key: str, value: float) -> str:
    """Say what is wrong with a distance or a redshift."""
    bound = f"below {_LARGEST_REDSHIFT:g}" if key == "redshift" else "finite"
    return f"a {key} must be positive and {bound}, but is {value:g}"


def _hrss_fault(stored: float, scale: float) -> str:
    """Say what is wrong with an h_rss, and what part its scale may have in that."""
    hrss = stored * scale
    fault = f"h_rss {hrss:g} {hrss_fault(hrss)}"
    if scale != 1:
        return f"{fault} That is after hrss_scale = {scale:g}."
    if hrss > 1e-10:
        return f"{fault} If it is in other units, set hrss_scale."
    return fault


@dataclass(frozen=True)
class ExtraColumns:
    """The optional columns of injections: densities, weights, frequencies and the like.

    `named` holds the user's column for each config key that was given.
    """

    named: dict[str, str]
    in_chirp_distance: bool = False

    def read(
        self,
        tables: Sequence[Table],
        kept: Sequence[Bools],
        per_unit: Sequence[Floats],
        distance_unit: u.UnitBase | None,
        cut_flow: CutFlow,
    ) -> dict[str, Floats]:
        """Read the kept rows' values, by config key. Masses are in M☉ and frequencies in Hz.

        Distances and densities are in the campaign's unit. `per_unit` has how much of that one unit
        of each file's amplitudes is.
        """
        in_distance = distance_unit is not None
        named = self._with_chirp_columns(tables[0], in_distance, cut_flow)
        if not named:
            return {}
        unit = HRSS.unit if distance_unit is None else distance_unit
        files = [
            _read(table, keep, named, unit, scale)
            for table, keep, scale in zip(tables, kept, per_unit, strict=True)
        ]
        columns = {key: np.concatenate([file[key] for file in files]) for key in named}
        if "mass1" in columns:
            mass1 = columns.pop("mass1")
            mass2 = columns.pop("mass2")
            columns["chirp_mass"] = (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2
        return columns

    def _with_chirp_columns(
        self, table: Table, in_distance: bool, cut_flow: CutFlow
    ) -> dict[str, str]:
        """Add the usual columns for chirp distances to those named, if the draw needs some."""
        if in_distance and "frequency_column" in self.named:
            raise InputError(f"{table.path}: a campaign in distance needs no `frequency_column`")
        if self.in_chirp_distance and not in_distance:
            raise InputError(
                f'{table.path}: drawn_in = "chirp-distance" needs `distance`, the column of each '
                "injection's real distance"
            )
        is_named = "chirp_distance" in self.named or "chirp_mass" in self.named
        if is_named or not self.in_chirp_distance:
            return self.named
        for usual in _USUAL_CHIRP_COLUMNS:
            if all(map(table.find, usual.values())):
                cut_flow.notes.append(f"chirp distances are from {' and '.join(usual.values())}")
                return self.named | usual
        raise InputError(
            f'{table.path}: drawn_in = "chirp-distance" needs a column chirp_distance or mchirp, '
            "or mass1 and mass2; or set `chirp_distance` or `chirp_mass` to one of "
            + ", ".join(table.columns[:60])
        )


def _read(
    table: Table, keep: Bools, named: dict[str, str], unit: u.UnitBase, per_unit: Floats
) -> dict[str, Floats]:
    """Read and convert the extra columns of one file's kept rows."""
    columns = {}
    for key, name in named.items():
        try:
            columns[key] = table.resolve(name)
        except ColumnError as error:
            raise ColumnError(f"{error} (for `{key}`)", error.column) from error
    chunk = table.read(dict.fromkeys(columns.values(), "number")).select(keep)
    converted = {}
    for key, column in columns.items():
        if key in ("weight", "density"):
            require_linear(table, column)
        _check(table, chunk, column, key)
        values = chunk.columns[column]
        # A split keeps the file's precision, so that a value on an edge stays on it.
        converted[key] = values if key == "split_by" else values.astype(np.float64)
        if key in _MEASURES:
            converted[key] *= factor_of(table, column, _MEASURES[key])
        elif key in ("chirp_distance", "density"):
            # Without a unit of its own, it goes by that of the file's amplitudes.
            power = -1 if key == "density" else 1
            measure = Measure(key.replace("_", " "), unit**power)
            is_declared = declared_unit(table, column, measure) is not None
            is_declared |= written_unit(table, column, measure) is not None
            if is_declared:
                converted[key] *= factor_of(table, column, measure)
            else:
                converted[key] *= per_unit**power
    return converted


def _check(table: Table, chunk: Chunk, column: str, key: str) -> None:
    """Refuse a value that is missing, or that its key does not allow."""
    values = chunk.columns[column]
    unusable, rule = faulty(values, _RULE_OF.get(key, key.replace("_", " ")))
    if key == "split_by":
        unusable = np.isnan(values)
    if not unusable.any():
        return
    index = int(unusable.argmax())
    value = values[index]
    if np.isnan(value):
        cause = f"the value is missing; `{key}` needs what was injected, for missed injections too"
    else:
        cause = f"{rule}, but is {value:g}"
    if key in ("density", "weight") and -np.inf < value < 0:
        cause += "; is it a logarithm?"
    raise ColumnError(f"{table.place(chunk, index, column)}: {cause}", column)


def guess_waveform_column(table: Table, wanted: Sequence[str]) -> str | None:
    """Find a column whose words are waveforms' names, or include a name in `wanted`."""
    for column in table.related_columns[:_MOST_COLUMNS_SEARCHED]:
        if _first_rows(table, column, "number") is not None:
            continue
        cells = _first_rows(table, column, "text")
        if cells is None:
            continue
        names = set(cells.tolist()) - {""}
        if not names:
            continue
        if names.intersection(wanted) or all(map(is_waveform_name, names)):
            return column
    return None


def grouping_columns(table: Table) -> list[str]:
    """Find the columns whose names suggest that they divide the rows into waveforms or runs."""
    return [
        column
        for column in table.related_columns
        if _GROUPING_NAMES.fullmatch(without_group(plain(column)))
    ]


def names_in_paths(paths: Sequence[Path]) -> list[str]:
    """Find the waveform that each file's name, or else its folder's, gives; "" if neither."""
    names = []
    for path in paths:
        pieces = [*_pieces(path.name), *_pieces(path.parent.name)]
        names.append(next(filter(is_waveform_name, pieces), ""))
    if len(set(names) - {""}) > 1 and "" in names:
        raise InputError(
            f"{paths[names.index('')]}: the other files' names say which waveform each holds, but "
            "this one's does not. Give each waveform its own [[injections]] block"
        )
    return names


def one_spelling(names: Column) -> Column:
    """Spell waveforms' names that differ only in letter case as the first of them is spelt."""
    distinct, first_row, group = np.unique(names, return_index=True, return_inverse=True)
    spelling: dict[str, str] = {}
    for name in distinct[np.argsort(first_row)].tolist():
        key = name.casefold() if is_waveform_name(name) else name
        spelling.setdefault(key, name)
    tidy = [spelling.get(name, spelling.get(name.casefold())) for name in distinct.tolist()]
    return np.array(tidy, str)[group]


def _first_rows(table: Table, column: str, kind: Kind) -> Column | None:
    """Read a column's first chunk; None if it cannot be read as this kind."""
    try:
        chunk = next(table.chunks({column: kind}), None)
    except InputError:
        return None
    if chunk is None:
        return np.empty(0, str)
    return chunk.columns[column]


def _pieces(file_name: str) -> Iterator[str]:
    """Yield every run of up to five words in a file's name, the longest first."""
    words = list(re.finditer(r"(?:[A-Za-z0-9]|(?<=\d)\.(?=\d))+", file_name))
    for length in range(5, 0, -1):
        for first, last in zip(words, words[length - 1 :], strict=False):
            yield file_name[first.start() : last.end()]


def is_waveform_name(text: str) -> bool:
    return parsed(text) is not None
