"""Tables of distances: a list of galaxies, or the share of the sources at or within each."""

import re
from dataclasses import replace
from functools import partial

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, KeyNeeded
from estlimits.cosmology import EUCLIDEAN, luminosity_expansion
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Doubt
from estlimits.readers.side_files.reader import (
    NOT_NEGATIVE,
    POSITIVE,
    Chosen,
    ColumnKind,
    FileKind,
    Rows,
    Sample,
    Sensible,
    SideSource,
    read_rows,
    spelling,
)
from estlimits.readers.tables.table import Table
from estlimits.readers.tables.units import (
    COMOVING_DISTANCE,
    DISTANCE,
    Meaning,
    meaning_of,
    require_linear,
    require_meaning,
)
from estlimits.response.populations import Distances

MAX_DISTANCES = 10**6
SHARE_KEYS = ("cumulative", "density", "weight", "log10_weight")
_CONVERTIBLE: tuple[Meaning, ...] = ("redshift", "modulus", "comoving distance")
_USUAL_DISTANCES = "distance|dist|d|luminositydistance|dl"
_NO_DISTANCES = re.compile(r"cz|v|.*vel.*|.*mass.*|parallax|plx|ra|dec?|id|index|lum(inosity)?")
SHARE_NAMES = re.compile("share|weight|cumul|density|prob|frac|cdf|pdf", re.IGNORECASE)
# A density is a straight line between its rows, so its integral is taken at so many points between.
_POINTS_BETWEEN_ROWS = 8
# Masses or luminosities of galaxies that all lie in this range are more likely their logarithms.
_LOWEST_LOG_OF_MASS = 1
_HIGHEST_LOG_OF_MASS = 15
_FEWEST_TO_JUDGE = 20
_SHARE = Sensible(
    NOT_NEGATIVE.test,
    NOT_NEGATIVE.words,
    "if the column holds logarithms, name it as `log10_weight`",
)


def _choose(sample: Sample, chosen: Chosen, *, unit: str | None = None) -> Chosen:
    """Find the column that places the sources, and key it by what its name says that it is.

    `unit` is the unit of length that the user gave the column, if any.
    """
    table = sample.table
    shares = {key: chosen[key] for key in SHARE_KEYS if key in chosen}
    if "redshift" in chosen:
        require_meaning(table, chosen["redshift"], "redshift")
        return {"redshift": chosen["redshift"]} | shares
    is_named = "distance" in chosen
    column = chosen["distance"] if is_named else distance_column(sample, list(shares.values()))
    for key, share_column in shares.items():
        if key != "log10_weight":
            advice = "; if it is to base 10, name it as `log10_weight`" if key == "weight" else ""
            require_linear(table, share_column, advice)
    if not shares:
        _refuse_unused_shares(table, column)
    meaning = meaning_of(table, column)
    if unit is not None and meaning == "modulus":
        raise _no_length(table, column, unit, "distance modulus", "leave out `unit`")
    is_plain_redshift = spelling(column) in ("redshift", "z")
    if unit is not None and meaning == "redshift" and is_named and not is_plain_redshift:
        advice = f'set redshift = "{column}" in place of `column` and `unit`'
        raise _no_length(table, column, unit, "redshift", advice)
    key = meaning if meaning in _CONVERTIBLE else "distance"
    return {key: column} | shares


def _no_length(table: Table, column: str, unit: str, what: str, advice: str) -> KeyNeeded:
    """Make the error for a unit of length that is given to a modulus or a redshift."""
    return KeyNeeded(
        f"{table.path}: by its name or unit, column {column!r} holds a {what}, but `unit` says "
        f"that it is in {unit}. If it is a {what}, {advice}. If it holds distances, list a name "
        'for each column in `columns`, with "distance" for this one, and set column = "distance"'
    )


def distance_column(sample: Sample, of_shares: list[str]) -> str:
    """Choose the column of distances in a table where the user has named none."""
    table = sample.table
    free = [name for name in table.related_columns if name not in of_shares]
    candidates = [name for name in free if re.fullmatch(_USUAL_DISTANCES, spelling(name))]
    if not candidates:
        numeric = [name for name in sample.numeric_columns if name in free]
        candidates = [name for name in numeric if not _NO_DISTANCES.fullmatch(spelling(name))]
    if len(candidates) > 1 and not re.fullmatch(_USUAL_DISTANCES, spelling(candidates[0])):
        candidates = [name for name in candidates if meaning_of(table, name) in _CONVERTIBLE]
    if len(candidates) != 1:
        raise KeyNeeded(
            f"{table.path}: cannot tell which column holds the distances; set `column` or "
            f"`redshift` to one of {', '.join(table.columns[:60])}"
        )
    return candidates[0]


def _refuse_unused_shares(table: Table, of_distances: str) -> None:
    """Refuse a column that is named like the sources' shares, where the user has named none."""
    for name in table.related_columns:
        if name != of_distances and SHARE_NAMES.search(name):
            raise KeyNeeded(
                f"{table.path}: the column {name!r} seems to hold the sources' shares; name it as "
                '`cumulative`, `density` or `weight`. If the rows count alike, call it "unused" '
                "in `columns`"
            )


DISTANCES = FileKind(
    name="distance",
    columns={
        "distance": ColumnKind(measure=DISTANCE._replace(key="unit"), sensible=POSITIVE),
        "comoving distance": ColumnKind(
            measure=COMOVING_DISTANCE._replace(key="unit"), sensible=POSITIVE
        ),
        "redshift": ColumnKind(sensible=POSITIVE),
        "modulus": ColumnKind(
            sensible=Sensible(lambda values: abs(values) < 60, "a modulus below 60")
        ),
        "cumulative": ColumnKind(sensible=NOT_NEGATIVE),
        "density": ColumnKind(sensible=NOT_NEGATIVE),
        "weight": ColumnKind(sensible=_SHARE),
        "log10_weight": ColumnKind(),
    },
    choose=_choose,
    most_rows=MAX_DISTANCES,
)
# A distribution may start at a distance of 0, and needs two rows.
_DISTRIBUTION = replace(
    DISTANCES,
    columns={
        key: replace(column, sensible=NOT_NEGATIVE) if column.sensible is POSITIVE else column
        for key, column in DISTANCES.columns.items()
    },
    fewest_rows=2,
)


def read_distances(source: SideSource, cosmology: str) -> tuple[Distances, CutFlow]:
    """Read luminosity distances and their shares, which are scaled so that they come to 1."""
    is_continuous = "cumulative" in source.named or "density" in source.named
    kind = _DISTRIBUTION if is_continuous else DISTANCES
    choose = partial(_choose, unit=source.units.get("distance"))
    [rows], cut_flow = read_rows(replace(kind, choose=choose), source)
    megaparsecs = _luminosity_distances(rows, cosmology, cut_flow)
    shares = _shares(rows, cut_flow)
    order = np.lexsort((shares, megaparsecs))
    megaparsecs = megaparsecs[order]
    shares = shares[order]
    falls = np.diff(shares) < 0
    if "cumulative" in rows.values and falls.any():
        first_fall = int(order[falls.argmax() + 1])
        place = rows.place(first_fall, "cumulative")
        raise InputError(f"{place}: a cumulative column cannot fall as the distance grows")
    if "density" in rows.values:
        megaparsecs, shares = _integrated(megaparsecs, shares)
    whole = shares[-1] if is_continuous else shares.sum()
    if not whole or not megaparsecs[-1]:
        raise InputError(f"{rows.table.path}: no source has a share and a distance above 0")
    if is_continuous:
        # The sources within the first row are spread evenly in distance.
        megaparsecs = np.append(0, megaparsecs)
        shares = np.append(0, shares)
    return Distances(megaparsecs, shares / whole, is_continuous), cut_flow


def _luminosity_distances(rows: Rows, cosmology: str, cut_flow: CutFlow) -> Floats:
    """Give each row's luminosity distance in Mpc, from whichever column places it."""
    if "distance" in rows.values:
        return rows.values["distance"]
    key = next(iter(rows.columns))
    values = rows.values[key]
    if key == "comoving distance" and cosmology == EUCLIDEAN:
        return values
    if "density" in rows.values:
        raise InputError(
            f"{rows.table.path}: a `density` is for each unit of luminosity distance, but column "
            f"{rows.columns[key]!r} is a {key}; give the shares as `cumulative` or `weight`"
        )
    if key == "modulus":
        cut_flow.note(f"{rows.columns[key]!r} is read as a distance modulus")
        return (10 ** (values / 5 + 1) * u.pc).to_value(u.Mpc)
    expansion = luminosity_expansion(cosmology)
    cut_flow.note(f"{rows.columns[key]!r} is read as a {key} ({expansion.name})")
    megaparsecs = np.zeros(len(values))
    is_far = values > 0
    if key == "redshift":
        megaparsecs[is_far] = 1e3 * expansion.distance_at(values[is_far])[0]
    else:
        megaparsecs[is_far] = 1e3 * expansion.distance_at_comoving(values[is_far] / 1e3)[0]
    return megaparsecs


def _shares(rows: Rows, cut_flow: CutFlow) -> Floats:
    """Give each row's share of the sources, on any scale."""
    if "log10_weight" in rows.values:
        logarithms = rows.values["log10_weight"]
        return 10 ** (logarithms - logarithms.max())
    if "weight" in rows.values:
        cut_flow.warn(*_check_for_logarithms(rows))
    for key in SHARE_KEYS:
        if key in rows.values:
            return rows.values[key]
    return np.ones(len(rows))


def _check_for_logarithms(rows: Rows) -> list[Doubt]:
    """Doubt weights that are named as masses or luminosities, and look like their logarithms."""
    weights = rows.values["weight"]
    column = rows.columns["weight"]
    if not re.search("mass|lum", spelling(column)) or len(weights) < _FEWEST_TO_JUDGE:
        return []
    if weights.min() < _LOWEST_LOG_OF_MASS or weights.max() > _HIGHEST_LOG_OF_MASS:
        return []
    message = (
        f"{rows.table.path.name}: the weights in column {column!r} run only from "
        f"{weights.min():.3g} to {weights.max():.3g}. If they are logarithms, the limit may be far "
        "too tight or too loose: name the column as `log10_weight`"
    )
    return [Doubt("implausible-unit", message, "either")]


def _integrated(megaparsecs: Floats, density: Floats) -> tuple[Floats, Floats]:
    """Turn a density into the share within each of more closely spaced distances."""
    rows = np.arange(len(density))
    steps = np.arange((len(rows) - 1) * _POINTS_BETWEEN_ROWS + 1) / _POINTS_BETWEEN_ROWS
    megaparsecs = np.interp(steps, rows, megaparsecs)
    density = np.interp(steps, rows, density)
    areas = np.diff(megaparsecs) * (density[1:] + density[:-1]) / 2
    return megaparsecs, np.append(0, np.cumsum(areas))
