"""A background given as a cumulative curve, such as cWB's far_rho.txt.

Each bin's events are placed at its upper edge, so that no rank is too small. Those past the last
threshold are placed at infinity, unless the curve is cWB's own, whose last bin has a known end.
"""

import dataclasses
import re
from collections.abc import Sequence
from itertools import islice

import astropy.units as u
import numpy as np

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.files import reading
from estlimits._tools.units import parse_unit
from estlimits.doubts import Doubt
from estlimits.readers.formats import delimited
from estlimits.readers.probe import Probe
from estlimits.readers.tables.array_table import ArrayTable, in_memory
from estlimits.readers.tables.table import Request, Table
from estlimits.readers.tables.units import FAR, Measure, factor_of

# Curves are saved with about six digits, so only small counts can be seen to be whole.
_LARGEST_CHECKED_COUNT = 200
_CWB_BIN = 0.01
_RATE = Measure(FAR.what, u.Hz, "rate_unit")
# A curve that ends on more events than this was cut short of its loudest ones.
_MOST_IN_A_LAST_BIN = 3


def recognises(probe: Probe, request: Request) -> bool:
    """Say whether a file is a curve: by the config, by "bins" in its JSON, or by its numbers.

    Its numbers tell only for a background, whose rate must fall as its threshold rises.
    """
    if request.rate is not None or request.rate_unit is not None:
        return True
    if probe.is_json:
        return b'"bins"' in probe.head
    if request.columns is not None or not delimited.recognises(probe, request):
        return False
    head = delimited.head_lines(probe, request)
    # The first rows turn most files away, at a fraction of the cost.
    for most_rows in (3, None):
        filled = (line for line in map(str.strip, head) if line and not line.startswith("#"))
        lines = list(islice(filled, most_rows))
        rows = [_cells(line) for line in lines]
        try:
            curve = np.array(rows, dtype=float)
        except ValueError:
            return False
        if len(rows) < 3 or curve.shape[1] not in (2, 4):
            return False
        threshold = curve[:, 0]
        rate = curve[:, 1]
        is_below_one_hertz = rate[0] < 1
        if not is_below_one_hertz:
            return False
    is_dense = np.allclose(np.diff(threshold), _CWB_BIN, rtol=0.02)
    # A spreadsheet's file may as well be a sorted list of events, unless it is on cWB's grid.
    is_from_spreadsheet = rows != [line.split() for line in lines]
    if is_from_spreadsheet and not is_dense:
        return False
    rate_falls = np.all(np.diff(rate) <= 0) and 0 <= rate[-1] < rate[0]
    threshold_rises = np.all(np.diff(threshold) > 0)
    return request.role == "background" and bool(rate_falls and threshold_rises)


def _cells(line: str) -> list[str]:
    """Split a line into cells, with a point in place of any decimal comma."""
    line = line.replace('"', "")
    has_decimal_commas = re.search(r"\d[;\s]", line) is not None
    if has_decimal_commas:
        line = line.replace(",", ".")
    return re.split(r"[,;\s]+", line)


def read(probes: Sequence[Probe], request: Request) -> list[Table]:
    """Open one curve, in text or in PycWB's JSON, as a background."""
    probe = probes[0]
    if request.role != "background":
        raise InputError(f"{probe.path}: a cumulative curve can only be a background")
    if len(probes) > 1:
        raise InputError(f"{probe.path}: cumulative curves cannot be joined; give one file")
    if probe.is_json:
        return [_open_json(probe)]
    return [_open_text(probe, request)]


def _open_json(probe: Probe) -> ArrayTable:
    """Read PycWB's far_rho.json. Version 1 names each bin by its centre, and has `cum_events`."""
    content = probe.json()
    with reading(probe.path, "PycWB far_rho.json"):
        bins = np.array(content["bins"], float)
        counts = np.array(content["n_events"], float)
        width = bins[1] - bins[0]
        if "cum_events" in content:
            upper_edge = bins + width / 2
        else:
            upper_edge = bins + width
        name = str(content.get("ranking_par", "rho"))
        livetime = float(content["livetime"])
        data = in_memory({name: upper_edge[counts > 0], "count": counts[counts > 0]})
    defaults = {"statistic": name, "weight": "count"}
    return ArrayTable(path=probe.path, data=data, defaults=defaults, livetime=livetime)


def _open_text(probe: Probe, request: Request) -> ArrayTable:
    """Read a curve in text, as one weighted event for each bin."""
    text = delimited.read(probe, dataclasses.replace(request, anchor=request.rate))
    threshold_name = text.columns[0]
    if request.anchor:
        threshold_name = text.find(request.anchor) or threshold_name
    rate_name = text.resolve(request.rate or "col2")
    curve = text.read({threshold_name: "number", rate_name: "number"})
    order = np.argsort(curve.columns[threshold_name], kind="stable")
    threshold = curve.columns[threshold_name][order]
    rate = curve.columns[rate_name][order]
    rises = np.diff(rate, prepend=np.inf) > 0
    is_valid_rate = np.isfinite(rate) & (rate >= 0)
    faulty = np.isnan(threshold) | ~is_valid_rate | rises
    if faulty.any():
        first_faulty_row = int(order[faulty.argmax()])
        place = text.place(curve, first_faulty_row, rate_name)
        raise InputError(f"{place}: a cumulative curve must fall as the threshold rises")
    if not rate.any():
        raise InputError(f"{probe.path}: the curve holds no events")

    table = ArrayTable(
        path=probe.path, data={}, defaults={"statistic": threshold_name, "weight": "count"}
    )
    counts = rate
    if request.rate_unit != "count":
        hertz = rate * _factor_to_hertz(text, rate_name, request)
        counts = _counts(hertz, request, table)
    in_bin = -np.diff(counts, append=0.0)
    upper_edge = np.append(threshold[1:], np.inf)
    if request.rate is None and _is_whole_cwb_curve(threshold, counts):
        # cWB stretches its bins a little to fit their range.
        width = max(_CWB_BIN, np.diff(threshold).min())
        upper_edge[-1] = round(threshold[-1] + width, 10)
        table.notes.append(f"the last bin ends at {upper_edge[-1]:g}, as in cWB's far_rho.txt")
    data = in_memory({threshold_name: upper_edge[in_bin > 0], "count": in_bin[in_bin > 0]})
    return dataclasses.replace(table, data=data, units_used=text.units_used)


def _is_whole_cwb_curve(threshold: Floats, counts: Floats) -> bool:
    """Say whether a curve is cWB's own, and reaches its loudest event.

    cWB's thresholds lie on a grid of 0.01, and stop at the bin of the loudest event.
    """
    steps = np.diff(threshold) / _CWB_BIN
    whole_steps = np.rint(steps)
    is_on_grid = np.allclose(steps, whole_steps, rtol=0, atol=0.02)
    # A coarser grid, such as one of 0.1, has whole steps too.
    has_single_step = 1 in whole_steps
    ends_on_few_events = counts[-1] in range(1, _MOST_IN_A_LAST_BIN + 1)
    return bool(is_on_grid and has_single_step and ends_on_few_events)


def _factor_to_hertz(text: Table, column: str, request: Request) -> float:
    """Find the factor that turns a column of rates into hertz."""
    unit = parse_unit(request.rate_unit or "Hz")
    if not unit.is_equivalent(u.Hz):
        raise InputError(f'rate_unit must be like "Hz" or "1/yr", or be "count", but is {unit}')
    return factor_of(text, column, _RATE, request.rate_unit)


def _counts(hertz: Floats, request: Request, table: Table) -> Floats:
    """Turn rates into numbers of events. With no livetime given, the least rate is one event.

    A livetime that is so implied, and any doubt, are put on the table.
    """
    implied = float(1 / hertz[hertz > 0].min())
    counts = hertz * (request.livetime or implied)
    small = counts[counts <= _LARGEST_CHECKED_COUNT]
    are_whole = bool(np.all(np.abs(small - np.rint(small)) <= 1e-3 * small))
    hint = f"if its smallest rate is one event, the livetime is {implied:.6g} s"
    if request.livetime is None:
        if not are_whole:
            raise InputError(f"{table.path}: a cumulative curve needs its `livetime`")
        table.livetime = implied
        message = f"{table.path.name} has no livetime; {hint}, and that is used"
        table.doubts.append(Doubt("implied-livetime", message, "either"))
    elif not are_whole or not len(small):
        message = (
            f"{table.path.name}: rate × livetime does not end in a few whole events, so check "
            f"`livetime` and `rate_unit`; {hint}"
        )
        table.doubts.append(Doubt("fractional-counts", message, "either"))
    return np.rint(counts) if are_whole else counts
