"""What was injected: each row's waveform, its h_rss, distance or redshift, and other columns."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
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
        """Which of "hrss", "distance" and "redshift" the column is."""
        keys = ("hrss", "distance", "redshift")
        named = [key for key in keys if getattr(self, key)]
        named += [key for key in keys if key in table.defaults]
        named = [key for key in named if key != "hrss" or self.hrss or not self.distance_unit]
        return next(iter(named), "distance" if self.distance_unit else "hrss")

    def is_comoving(self, table: Table) -> bool:
        """Say whether the column holds comoving distances, where those differ from any other."""
        if self.key(table) != "distance" or self.cosmology == EUCLIDEAN:
            return False
        return self._distance_measure(table) is COMOVING_DISTANCE

    def _distance_measure(self, table: Table) -> Measure:
        is_comoving = meaning_of(table, self.column(table)) == COMOVING_DISTANCE.what
        return COMOVING_DISTANCE if is_comoving else DISTANCE

    def column(self, table: Table) -> str:
        key = self.key(table)
        return column_for(table, key, getattr(self, key), key)

    def unit(self, table: Table) -> u.UnitBase | None:
        """The unit of a file's distances; None if it is in h_rss."""
        if (key := self.key(table)) == "distance":
            column = self.column(table)
            if meaning_of(table, column) == "redshift":
                raise ColumnError(
                    f"{table.path}: column {column!r} is a redshift; name it as `redshift`, in "
                    "place of `distance`",
                    column,
                )
            return unit_of(table, column, self._distance_measure(table), self.distance_unit)
        return parse_unit(self.distance_unit or "Mpc") if key == "redshift" else None

    def expansion(self) -> Expansion:
        """The cosmology in which the column's redshifts become distances.

        A pipeline's own redshifts were turned into amplitudes in Planck15.
        """
        return luminosity_expansion(self.cosmology if self.redshift else EUCLIDEAN)

    def read(self, table: Table, chunk: Chunk, unit: u.UnitBase | None) -> Amplitudes:
        """Read the amplitudes in `unit`, or in Hz^-1/2, and refuse any that cannot be used."""
        column, key = self.column(table), self.key(table)
        stored = chunk.columns[column].astype(np.float64)
        if unit is None:
            scale = self._hrss_scale(table, column)
            usable = plausible_hrss(stored * scale)
        else:
            usable = (stored > 0) & (stored < (_LARGEST_REDSHIFT if key == "redshift" else np.inf))
        if not usable.all():
            index = int(usable.argmin())
            value = stored[index]
            fault = _hrss_fault(value, scale) if unit is None else _fault(key, value)
            raise ColumnError(f"{table.place(chunk, index, column)}: {fault}", column)
        if key == "redshift":
            require_meaning(table, column, "redshift")
            table.units_used[column] = f"redshift ({self.expansion().name})"
            return Amplitudes(*np.multiply(self.expansion().distance_at(stored), u.Gpc.to(unit)))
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
        """The factor to Hz^-1/2, from the column's unit or from `hrss_scale`."""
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
    bound = f"below {_LARGEST_REDSHIFT:g}" if key == "redshift" else "finite"
    return f"a {key} must be positive and {bound}, but is {value:g}"


def _hrss_fault(stored: float, scale: float) -> str:
    value = stored * scale
    remedy = " If it is in other units, set hrss_scale." if value > 1e-10 else ""
    remedy = remedy if scale == 1 else f" That is after hrss_scale = {scale:g}."
    return f"h_rss {value:g} {hrss_fault(value)}{remedy}"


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
        """The kept rows' values, by config key. Masses are in M☉ and frequencies in Hz.

        Distances and densities are in the campaign's unit. `per_unit` has how much of that one unit
        of each file's amplitudes is.
        """
        named = self._with_chirp_columns(tables[0], distance_unit is not None, cut_flow)
        if not named:
            return {}
        unit = HRSS.unit if distance_unit is None else distance_unit
        files = [
            _read(table, keep, named, unit, scale)
            for table, keep, scale in zip(tables, kept, per_unit, strict=True)
        ]
        columns = {key: np.concatenate([file[key] for file in files]) for key in named}
        if "mass1" in columns:
            one, other = columns.pop("mass1"), columns.pop("mass2")
            columns["chirp_mass"] = (one * other) ** 0.6 / (one + other) ** 0.2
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
        if not self.in_chirp_distance or {"chirp_distance", "chirp_mass"} & set(self.named):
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
            converted[key] *= factor_of(table, column, measure) if is_declared else per_unit**power
    return converted


def _check(table: Table, chunk: Chunk, column: str, key: str) -> None:
    """Refuse a value that is missing, or that its key does not allow."""
    values = chunk.columns[column]
    unusable, rule = faulty(values, _RULE_OF.get(key, key.replace("_", " ")))
    unusable = np.isnan(values) if key == "split_by" else unusable
    if unusable.any():
        index = int(unusable.argmax())
        cause = (
            f"the value is missing; `{key}` needs what was injected, for missed injections too"
            if np.isnan(values[index])
            else f"{rule}, but is {values[index]:g}"
        )
        is_logarithm = key in ("density", "weight") and -np.inf < values[index] < 0
        hint = "; is it a logarithm?" if is_logarithm else ""
        raise ColumnError(f"{table.place(chunk, index, column)}: {cause}{hint}", column)


def guess_waveform_column(table: Table, wanted: Sequence[str]) -> str | None:
    """Find a column whose words are waveforms' names, or include a name in `wanted`."""
    for column in table.related_columns[:_MOST_COLUMNS_SEARCHED]:
        if _first_rows(table, column, "number") is not None:
            continue
        cells = _first_rows(table, column, "text")
        names = set() if cells is None else set(cells.tolist()) - {""}
        if names and (names & set(wanted) or all(map(is_waveform_name, names))):
            return column
    return None


def grouping_columns(table: Table) -> list[str]:
    """The columns whose names suggest that they divide the rows into waveforms or runs."""
    return [c for c in table.related_columns if _GROUPING_NAMES.fullmatch(without_group(plain(c)))]


def names_in_paths(paths: Sequence[Path]) -> list[str]:
    """The waveform that each file's name, or else its folder's, gives; empty where none does."""
    names = [
        next(filter(is_waveform_name, (*_pieces(path.name), *_pieces(path.parent.name))), "")
        for path in paths
    ]
    if len(set(names) - {""}) > 1 and "" in names:
        raise InputError(
            f"{paths[names.index('')]}: the other files' names say which waveform each holds, but "
            "this one's does not. Give each waveform its own [[injections]] block"
        )
    return names


def one_spelling(names: Column) -> Column:
    """Names that differ only in letter case are one waveform, spelt as it is first met."""
    distinct, first_row, group = np.unique(names, return_index=True, return_inverse=True)
    spelling: dict[str, str] = {}
    for name in distinct[np.argsort(first_row)].tolist():
        spelling.setdefault(name.casefold() if is_waveform_name(name) else name, name)
    tidy = [spelling.get(name, spelling.get(name.casefold())) for name in distinct.tolist()]
    return np.array(tidy, str)[group]


def _first_rows(table: Table, column: str, kind: Kind) -> Column | None:
    """A column's first chunk, or None if it cannot be read as this kind."""
    with suppress(InputError):
        return next((c.columns[column] for c in table.chunks({column: kind})), np.empty(0, str))
    return None


def _pieces(file_name: str) -> Iterator[str]:
    """Every run of up to five words in the name, the longest first."""
    words = list(re.finditer(r"(?:[A-Za-z0-9]|(?<=\d)\.(?=\d))+", file_name))
    for length in range(5, 0, -1):
        for first, last in zip(words, words[length - 1 :], strict=False):
            yield file_name[first.start() : last.end()]


def is_waveform_name(text: str) -> bool:
    return parsed(text) is not None
