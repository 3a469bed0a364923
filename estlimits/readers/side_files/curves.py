"""Tabulated waveforms and noise curves."""

import astropy.units as u
import numpy as np
from astropy.units import Quantity

import waveforms
from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits.cut_flow import CutFlow
from estlimits.readers.columns import bare_name, without_group, without_place
from estlimits.readers.side_files.reader import (
    ANY_NUMBER,
    Chosen,
    ColumnKind,
    FileKind,
    Rows,
    Sample,
    SideSource,
    cannot_tell,
    read_rows,
    spelling,
)
from estlimits.readers.tables.units import (
    FREQUENCY,
    HRSS,
    TIME,
    Measure,
    require_linear,
    unit_as_it_stands,
    written_unit,
)
from waveforms.tabulated import choose_columns, without_rounding

_COUNTERS = ("index", "idx", "id", "step", "iteration")
_PSD = Measure("power spectral density", u.Hz**-1)


def _choose_for_waveform(sample: Sample, chosen: Chosen) -> Chosen:
    """Choose the times and strains by the rules that `waveforms` has for any table."""
    names = [name for name in sample.numeric_columns if spelling(name) not in _COUNTERS]
    if not names:
        raise InputError(f"{sample.table.path}: no column holds numbers")
    values = [sample.numbers(name) for name in names]
    if len(set(map(len, values))) > 1:
        raise InputError(f"{sample.table.path}: the columns have unequal lengths")
    is_whole = np.isfinite(values).all(axis=0)
    columns = {name: column[is_whole] for name, column in zip(names, values, strict=True)}
    bare_names = {name: without_group(bare_name(without_place(name))) for name in names}
    try:
        time, strains = choose_columns(columns, bare_names)
    except waveforms.WaveformError as error:
        raise cannot_tell(sample.table, str(error), ["time", "hplus"]) from error
    chosen = dict(zip(("hplus", "hcross"), strains, strict=False))
    if time is None:
        return chosen
    return {"time": time} | chosen


WAVEFORM = FileKind(
    name="waveform_file",
    columns={"time": ColumnKind(measure=TIME), "hplus": ColumnKind(), "hcross": ColumnKind()},
    choose=_choose_for_waveform,
    fewest_rows=4,
)


def read_waveform(
    source: SideSource, name: str, sample_rate: Quantity | None = None
) -> tuple[waveforms.Tabulated, CutFlow]:
    """Read a tabulated waveform. A table with no times needs a `sample_rate`."""
    [rows], cut_flow = read_rows(WAVEFORM, source)
    if "time" not in rows.values and cut_flow.events < cut_flow.rows:
        raise InputError(
            f"{rows.table.path}: it has no times, so leaving rows out would shift the later ones; "
            "give every row a strain"
        )
    try:
        waveform = waveforms.Tabulated(_times(rows, sample_rate), *_strains(rows), name=name)
    except waveforms.WaveformError as error:
        raise InputError(f"{rows.table.path}: {error}") from error
    return waveform, cut_flow


def _times(rows: Rows, sample_rate: Quantity | None) -> Floats:
    """Give a waveform's times in seconds: from its column, checked against any `sample_rate`."""
    if sample_rate is None:
        if "time" not in rows.values:
            raise InputError(
                f"{rows.table.path}: no column holds rising times, so give the rate of its rows "
                'in [[injections]], as in sample_rate = "16384 Hz"'
            )
        return rows.values["time"]
    step = float((1 / sample_rate).to_value(u.s))
    if "time" not in rows.values:
        return np.arange(len(rows), dtype=np.float64) * step
    times = rows.values["time"]
    usual_step = np.median(np.abs(np.diff(without_rounding(times))))
    if not np.isclose(usual_step, step, rtol=0.01, atol=0):
        raise InputError(
            f"{rows.table.path}: the times in column {rows.columns['time']!r} are "
            f"{usual_step:.6g} s apart, but sample_rate is {sample_rate}"
        )
    return times


def _strains(rows: Rows) -> list[Floats]:
    """Give h₊ and any h× in one unit.

    A strain has no unit but a power of ten, or is a length if it was multiplied by a distance.
    """
    strains = []
    first_length = None
    for key in ("hplus", "hcross"):
        if key not in rows.columns:
            continue
        column = rows.columns[key]
        require_linear(rows.table, column)
        unit = written_unit(rows.table, column)
        if unit is None:
            unit = u.one
        if unit.is_equivalent(u.one):
            factor = unit.to(u.one)
        elif unit.is_equivalent(u.m):
            if first_length is None:
                first_length = unit
            factor = unit.to(first_length)
        else:
            raise InputError(
                f"{rows.table.path}: column {column!r} is in {unit}, so it is no strain"
            )
        strains.append(rows.values[key] * factor)
    return strains


def _choose_for_noise(sample: Sample, chosen: Chosen) -> Chosen:
    """Take two columns that have no usual names for the frequency and the ASD, in that order."""
    if "asd" in chosen:
        chosen.pop("psd", None)
    elif "psd" not in chosen and "S(f)" in sample.table.columns:
        chosen["psd"] = "S(f)"
    if len(chosen) < 2:
        others = [name for name in sample.numeric_columns if name not in chosen.values()]
        if len(chosen) + len(others) != 2:
            problem = "cannot tell which columns hold the frequency and the ASD"
            raise cannot_tell(sample.table, problem, ["frequency", "asd"])
        if "frequency" not in chosen:
            chosen["frequency"] = others.pop(0)
        if others:
            chosen["asd"] = others[0]
    unit = unit_as_it_stands(sample.table, chosen.get("asd"))
    if unit is not None and unit.is_equivalent(_PSD.unit):
        chosen["psd"] = chosen.pop("asd")
    return chosen


NOISE_CURVE = FileKind(
    name="asd",
    columns={
        "frequency": ColumnKind(
            names=("f|freq|frequency|frequencies", "[ap]sdfreq.*|freq.*[ap]sd"), measure=FREQUENCY
        ),
        # Infinite noise marks the frequencies that a detector cannot see.
        "asd": ColumnKind(names=(".*asd.*",), measure=HRSS, sensible=ANY_NUMBER),
        "psd": ColumnKind(
            names=("(?!.*sqrt).*psd.*", r"s[nh](\(f\))?"), measure=_PSD, sensible=ANY_NUMBER
        ),
    },
    choose=_choose_for_noise,
    fewest_rows=2,
)


def read_noise_curve(source: SideSource) -> tuple[tuple[Floats, Floats], CutFlow]:
    """Read frequencies in Hz, and the amplitude spectral density at each."""
    [rows], cut_flow = read_rows(NOISE_CURVE, source)
    if "psd" in rows.values:
        asd = np.sqrt(np.abs(rows.values["psd"]))
    else:
        asd = rows.values["asd"]
    return (rows.values["frequency"], asd), cut_flow
