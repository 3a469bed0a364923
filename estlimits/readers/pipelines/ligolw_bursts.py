"""The waveforms of `sim_burst` tables, named from their parameters, and their true h_rss."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

import waveforms
from estlimits._tools.arrays import Floats
from estlimits.doubts import Doubt
from estlimits.readers.tables.array_table import ArrayTable, in_memory

# Between these numbers of shapes, they are named only if they recur.
_FEW_SHAPES, _MOST_NAMED_SHAPES = 5, 100
_Shape = tuple[str, float, float, float, float]
# LAL takes these waveforms' amplitude from another column, and ignores `hrss`.
_WITHOUT_HRSS = ("BTLWNB", "StringCusp", "StringKink", "StringKinkKink", "Impulse", "Cherenkov")
# ∫ (dh/dt)² dt for an E_GW / r² of one solar mass per square parsec.
_SQUARED_SLOPE_PER_FLUENCE = 1.8597e-21


def name_bursts(tables: Sequence[ArrayTable], own_frequencies: bool) -> None:
    """All files together, as each may hold one frequency of a kind."""
    if not tables:
        return
    shapes = [_shapes(table) for table in tables]
    known = {shape: _waveform(*shape) for shape in set().union(*shapes)}
    names, is_pooled = _names(known), False
    most = min(_MOST_NAMED_SHAPES * len(tables), max(_FEW_SHAPES, sum(map(len, shapes)) / 2))
    if (count := len(set(names.values()))) > most:
        names = {shape: f"{shape[0]}_{shape[1]:.10g}Hz" for shape in known}
        is_pooled = len(set(names.values())) > most or not all(shape[1] > 0 for shape in known)
        effect = (
            "one `frequency` for all of them gives only a rough distance, and the limit may be off "
            'either way; frequency_column = "frequency" gives each its own'
            if is_pooled
            else "each limit is for a mixture of the shapes at one frequency"
        )
        message = (
            f"{tables[0].path.name}: the injections have {count} different shapes, so {effect}"
        )
        if not (is_pooled and own_frequencies):
            tables[0].doubts.append(Doubt("mixed-shapes", message, "either"))
    for table, own in zip(tables, shapes, strict=True):
        columns = {
            "name": np.array([shape[0] if is_pooled else names[shape] for shape in own], str),
            "hrss": _injected_hrss(table, own, known),
        }
        if not is_pooled:
            columns["central_frequency"] = np.array([_centre(shape) for shape in own], float)
            table.defaults["frequency"] = "central_frequency"
        table.data |= in_memory(columns)
        table.columns = list(table.data)


def _shapes(table: ArrayTable) -> list[_Shape]:
    kinds = table.data["waveform"].read(slice(None))
    parameters = [
        np.nan_to_num(table.data[name].read(slice(None)))
        if name in table.data
        else np.zeros(len(kinds))
        for name in ("frequency", "q", "bandwidth", "duration")
    ]
    return list(zip(kinds.tolist(), *(values.tolist() for values in parameters), strict=True))


def _injected_hrss(
    table: ArrayTable, shapes: list[_Shape], known: dict[_Shape, waveforms.Waveform | None]
) -> Floats:
    kinds = table.data["waveform"].read(slice(None))
    hrss = table.data["hrss"].read(slice(None)).astype(float)
    hrss[np.isin(kinds, _WITHOUT_HRSS)] = np.nan
    if "BTLWNB" in kinds and "egw_over_rsquared" in table.data:
        table.notes.append("the h_rss of BTLWNB injections comes from egw_over_rsquared")
        fluence = table.data["egw_over_rsquared"].read(slice(None))
        for row in np.flatnonzero(kinds == "BTLWNB"):
            if burst := known[shapes[row]]:
                squared_slope = _SQUARED_SLOPE_PER_FLUENCE * fluence[row]
                hrss[row] = np.sqrt(squared_slope) / (2 * np.pi * burst.rms_frequency)
    return hrss


def _centre(shape: _Shape) -> float:
    """Some kinds have no central frequency, whatever their column holds."""
    kind, frequency = shape[:2]
    has_centre = kind == "BTLWNB" or kind not in (*_WITHOUT_HRSS, "Gaussian")
    return frequency if has_centre and frequency > 0 else np.nan


def _names(known: dict[_Shape, waveforms.Waveform | None]) -> dict[_Shape, str]:
    """An unknown kind is named with the parameters that tell its shapes apart."""
    unknown = [shape for shape, waveform in known.items() if waveform is None]
    labels = {1: "_{:.10g}Hz", 2: "_Q{:.10g}", 3: "_B{:.10g}Hz", 4: "_{:.10g}s"}
    values = {(shape[0], j, shape[j]) for shape in unknown for j in labels}
    variety = Counter((kind, j) for kind, j, _ in values)
    return {
        shape: waveform.name
        if waveform
        else shape[0]
        + "".join(label.format(shape[j]) for j, label in labels.items() if variety[shape[0], j] > 1)
        for shape, waveform in known.items()
    }


def _waveform(
    kind: str, frequency: float, q: float, bandwidth: float, duration: float
) -> waveforms.Waveform | None:
    try:
        if kind == "SineGaussian":
            return waveforms.SineGaussian(frequency, q, polarisation="elliptical")
        if kind == "BTLWNB":
            return waveforms.WhiteNoiseBurst(frequency, bandwidth, duration, convention="lal")
        return waveforms.Gaussian(duration, convention="lal") if kind == "Gaussian" else None
    except waveforms.WaveformError:
        return None
