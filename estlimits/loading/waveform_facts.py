"""The waveforms of an [[injections]] block: which ones, and their shape, frequency and emission."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import astropy.units as u
import numpy as np
from astropy.units import Quantity

import waveforms
from estlimits._tools.arrays import Bools, Floats, Ints
from estlimits._tools.errors import InputError, nearest_hint
from estlimits._tools.units import as_distance, as_energy, as_frequency, in_solar_masses
from estlimits.config.file_sections import InjectionsSection
from estlimits.config.schema import MAX_WAVEFORMS, LimitSection
from estlimits.config.side_files import path_of
from estlimits.cut_flow import CutFlow
from estlimits.doubts import Direction, Doubt
from estlimits.loading.side_files import SideFiles
from estlimits.measurements.campaign import parsed
from estlimits.measurements.injections import EMISSION_FACTORS
from estlimits.population.geometry import hrss_to_distance
from estlimits.readers.columns import without_group
from estlimits.readers.injections.reading import Campaign
from waveforms.tabulated import duration_of, hrss_of, part_above

Value = TypeVar("Value")
# Fewer injections than this span no volume.
_FEWEST_IN_A_RANGE = 2
_MANY_MISSED = 20
# Past this, the paper's one-frequency distance is over 15% off in volume.
_BROAD_SPECTRUM = 1.05
# Where detectors on the ground see, in Hz.
_BAND = (10.0, 10_000.0)
# In seconds. A table that is longer than this, and slow, is more likely in milliseconds.
_LONGEST_BURST = 15.0
# In solar masses. An energy outside this range comes of a strain in another unit.
_ENERGY_RANGE = (1e-25, 1e6)


def chosen_waveforms(
    block: InjectionsSection, in_file: dict[str, int], path: Path, cut_flow: CutFlow
) -> dict[str, int]:
    """The name to report, and the number in the file, of each waveform that is wanted."""
    if block.waveform is None:
        return {name or name_from_files(block, path): j for name, j in in_file.items()}
    if len(in_file) == 1 and len(block.waveform) == 1:
        [(named, number)] = in_file.items()
        if named not in ("", block.waveform[0]):
            message = (
                f"{path.name} calls its waveform {named!r}, but the config's {block.waveform[0]!r} "
                "is used"
            )
            cut_flow.warn(Doubt("waveform-name", message, "either", waveform=block.waveform[0]))
        return {block.waveform[0]: number}
    for name in block.waveform:
        if name not in in_file:
            hint = "it has no waveform column" if "" in in_file else nearest_hint(name, in_file)
            raise InputError(f"there is no waveform {name!r}; {hint}")
    if others := len(in_file) - len(block.waveform):
        cut_flow.notes.append(f"left out {others} other waveforms")
    return {name: in_file[name] for name in block.waveform}


def name_from_files(block: InjectionsSection, path: Path | None = None) -> str:
    """What to call a waveform that nothing names: its table's name, or its injections' file's."""
    if block.waveform_file is not None:
        name = re.sub(r"\.(gz|bz2|xz)$", "", Path(path_of(block.waveform_file)).name)
        return re.sub(r"(?<=.)\.[A-Za-z]\w*$", "", name)
    assert path is not None
    return re.split(r"(?<!\d)\.|\.(?!\d)", path.name)[0] or path.name


def for_waveform(given: Value | dict[str, Value] | None, name: str) -> Value | None:
    """A key's value for one waveform. In a table, its own name comes before the first pattern."""
    if not isinstance(given, dict):
        return given
    return given.get(name, next((value for key, value in given.items() if _fits(name, key)), None))


def _fits(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def check_number(count: int) -> None:
    """Refuse more waveforms than a run may have."""
    if count > MAX_WAVEFORMS:
        raise InputError(f"{count} waveforms are past the limit of {MAX_WAVEFORMS}")


def check_injected_names(block: InjectionsSection, names: list[str]) -> None:
    """Refuse an `injected` that does not give one count for each of these names."""
    if isinstance(block.injected, int) and block.split_at is not None:
        raise InputError(
            "one `injected` does not say how many were made in each range of `split_at`. List the "
            f'missed injections too, or write injected = {{ "{names[0]}" = ..., ... }}'
        )
    if isinstance(block.injected, int) and len(names) > 1:
        raise InputError(
            "one `injected` could be for each waveform or for all; write it as "
            f'injected = {{ "{names[0]}" = {block.injected}, ... }}'
        )
    if isinstance(table := block.injected, dict) and not (
        all(any(_fits(name, key) for key in table) for name in names)
        and all(any(_fits(name, key) for name in names) for key in table)
    ):
        listed = ", ".join(names if block.split_at is None else map(repr, names))
        raise InputError(f"`injected` must name just these waveforms: {listed}")


def check_per_waveform_keys(block: InjectionsSection, names: list[str]) -> None:
    """Refuse keys that do not fit the waveforms that a block's files hold."""
    if block.waveform_file is not None and len(names) > 1:
        raise InputError(
            "`waveform_file` is one waveform, but the file has several; set `waveform`"
        )
    check_names_in_tables(block, names)


def check_names_in_tables(block: InjectionsSection, names: list[str]) -> None:
    """Refuse a name or a pattern, in a table by waveform, that fits no waveform."""
    for key, table in ((key, getattr(block, key)) for key in ("frequency", "emission", "energy")):
        for name in table if isinstance(table, dict) else ():
            if not any(_fits(waveform, name) for waveform in names):
                raise InputError(
                    f"`{key}` names no waveform here: {name!r}; {nearest_hint(name, names)}"
                )


@dataclass(frozen=True, eq=False)
class Portion:
    """The injections behind one limit: all of a `waveform`'s, or those in a range of a column."""

    name: str
    waveform: str
    rows: Bools


def portions_of(
    waveform: str, rows: Bools, campaign: Campaign, block: InjectionsSection, cut_flow: CutFlow
) -> list[Portion]:
    """Divide one waveform's rows among the ranges of `split_at`, if the block has any."""
    if block.split_at is None:
        return [Portion(waveform, waveform, rows)]
    values = campaign.extra["split_by"]
    _refuse_what_was_not_set(str(block.split_by), rows, campaign)
    edges = np.array(block.split_at).astype(values.dtype)
    # Each range holds its lower edge, and the last holds both.
    number = np.searchsorted(edges, values, "right") - 1 - (values == edges[-1])
    counts = rows & (campaign.extra.get("weight", 1) > 0)
    portions, empty = [], []
    for index, (low, high) in enumerate(pairwise(block.split_at)):
        words = _in_words(without_group(str(block.split_by)), low, high)
        if np.sum(counts & (number == index)) < _FEWEST_IN_A_RANGE:
            empty.append(words)
        else:
            portions.append(Portion(f"{waveform}, {words}", waveform, rows & (number == index)))
    if not portions:
        raise InputError(
            f"no range of `split_at` holds injections: column {block.split_by!r} runs from "
            f"{values[rows].min():g} to {values[rows].max():g}"
        )
    if empty:
        message = f"{waveform} has too few injections for a row at {'; '.join(empty)}"
        cut_flow.warn(Doubt("empty-range", message, None))
    if outside := int(np.sum(rows & ((number < 0) | (number >= len(edges) - 1)))):
        cut_flow.remove("outside `split_at`", outside)
    return portions


def weights_in(portion: Portion, campaign: Campaign) -> Floats | None:
    """A portion's population weights, if the block gives any.

    A range's population is the wanted one within that range, so its weights average 1.
    """
    if "weight" not in campaign.extra:
        return None
    weights = campaign.extra["weight"][portion.rows]
    return weights if portion.name == portion.waveform else weights / weights.mean()


def _in_words(column: str, low: float, high: float) -> str:
    if high == math.inf:
        return f"{column} from {low:.10g}"
    if low == -math.inf:
        return f"{column} up to {high:.10g}"
    return f"{column} {low:.10g} to {high:.10g}"


def _refuse_what_was_not_set(column: str, rows: Bools, campaign: Campaign) -> None:
    """Refuse a `split_by` column that is the amplitude itself, or was measured on recovery.

    A range must hold its share of the missed injections, at every amplitude.
    """
    values = campaign.extra["split_by"][rows]
    for drawn in (campaign.amplitude, campaign.extra.get("chirp_distance", campaign.amplitude)):
        if np.ptp(values) and np.allclose(values / drawn[rows], values[0] / drawn[rows][0], atol=0):
            raise InputError(
                f"`split_by` names {column!r}, the amplitude or distance itself, and every row "
                "needs the whole range of that; split by another column, such as mass or frequency"
            )
    missed = np.isnan(campaign.statistic[rows])
    marks = np.unique(values[missed])
    is_mark = len(marks) == 1 and marks[0] not in values[~missed]
    if is_mark and _MANY_MISSED <= missed.sum() < len(missed):
        raise InputError(
            f"column {column!r} is {marks[0]:g} for every missed injection and for no found one, "
            "so it was measured on recovery; `split_by` needs what was injected"
        )


def shape_of(
    name: str, block: InjectionsSection, side_files: SideFiles
) -> waveforms.Waveform | None:
    """The waveform in the block's table, or the one that its name stands for, if any."""
    if block.waveform_file is None:
        return parsed(name, block.convention)
    return side_files.waveform(name, block)


def own_energy(
    name: str, shape: waveforms.Waveform | None, emission: str, block: InjectionsSection
) -> Quantity | None:
    """The waveform's own E_GW: the block's, or that of its table at the stated distance."""
    if (given := for_waveform(block.energy, name)) is not None:
        return as_energy(given)
    if block.waveform_distance is None or not isinstance(shape, waveforms.Tabulated):
        return None
    # At the root-mean-square frequency, the narrow-band formula is exact for any spectrum.
    reach = hrss_to_distance(
        hrss_of(shape), frequency=shape.rms_frequency * u.Hz, energy=1 * u.J, emission=emission
    )
    energy = (as_distance(block.waveform_distance) / reach).to_value(u.one) ** 2 * u.J
    if not _ENERGY_RANGE[0] < in_solar_masses(energy) < _ENERGY_RANGE[1]:
        raise InputError(
            f"at {block.waveform_distance}, {shape.name} radiates "
            f"{in_solar_masses(energy):.2g} Msun c^2, which no source does. "
            'If its strain is multiplied by the distance in cm, give waveform_distance = "1 cm"'
        )
    return energy


def why_unknown(name: str, block: InjectionsSection) -> str:
    """Why a name stands for no waveform."""
    try:
        waveforms.parse(name, convention=block.convention)
    except waveforms.WaveformError as error:
        return str(error)
    raise ValueError(f"{name} is a waveform's name")


def band_centres(
    frequencies: Floats, shapes: Iterable[waveforms.Waveform | None], shape: Ints
) -> Floats:
    """The frequencies, with the centre of a white-noise burst's band in place of its lower edge."""
    centres = frequencies.copy()
    for number, burst in enumerate(shapes):
        if isinstance(burst, waveforms.WhiteNoiseBurst):
            is_edge = (shape == number) & np.isclose(frequencies, burst.frequency)
            centres[is_edge] = burst.central_frequency
    return centres


def frequency_of(
    name: str,
    shape: waveforms.Waveform | None,
    block: InjectionsSection,
    limit: LimitSection,
    in_file: Floats | None = None,
) -> tuple[Quantity, str]:
    """The frequency that turns h_rss into distance, and where it is from."""
    if (given := for_waveform(block.frequency, name)) is not None:
        return as_frequency(given).to(u.Hz), "config"
    if shape is None and in_file is not None and np.ptp(in_file) == 0 and in_file[0] > 0:
        return in_file[0] * u.Hz, "file"
    if shape is None:
        raise InputError(
            f'{why_unknown(name, block)}; set its frequency, as in frequency = "153 Hz"'
        )
    if shape.central_frequency is None or limit.distance_from == "spectrum":
        return shape.rms_frequency * u.Hz, "spectrum"
    return shape.central_frequency * u.Hz, "name"


def frequency_doubts(
    name: str, shape: waveforms.Waveform | None, used: Quantity, origin: str
) -> list[Doubt]:
    """Doubt a frequency that suits neither the detectors' band nor the waveform's shape."""
    if isinstance(shape, waveforms.Tabulated) and origin == "spectrum":
        return _table_doubts(name, shape)
    hertz = used.to_value(u.Hz)
    if origin != "name" and not _BAND[0] / 2 <= hertz <= _BAND[1]:
        cause = "it is in kHz or rad/s; give its unit, as in a column named f_khz"
        return [_odd_frequency(name, hertz, cause)]
    if shape is None or shape.central_frequency is None:
        return []
    ratio = hertz / shape.central_frequency
    is_edge = (
        isinstance(shape, waveforms.WhiteNoiseBurst) and ratio < 0.99 and hertz == shape.frequency
    )
    if origin in ("config", "column") and (is_edge or not 0.6 < ratio < 1.6):
        message = (
            f"{name}: the {origin}'s frequency, {used:g}, is used, but its name says "
            f"{shape.central_frequency:g} Hz. If the name is right, the limit is too "
            f"{'loose' if ratio > 1 else 'tight'}"
        )
        direction: Direction = "looser" if ratio > 1 else "tighter"
        return [Doubt("frequency-conflict", message, direction, waveform=name)]
    ratio = shape.rms_frequency / shape.central_frequency
    if origin == "name" and ratio > _BROAD_SPECTRUM:
        message = (
            f"{name} is too broad for one frequency: its whole spectrum gives a limit "
            f'{ratio**3 - 1:.0%} looser; see distance_from = "spectrum"'
        )
        return [Doubt("broad-spectrum", message, "tighter", waveform=name)]
    return []


def _table_doubts(name: str, shape: waveforms.Tabulated) -> list[Doubt]:
    """Doubt a tabulated waveform whose spectrum lies outside the detectors' band.

    A table's times may be in another unit, and a supernova's memory lies below the band.
    """
    whole, (share, in_band) = shape.rms_frequency, part_above(shape, _BAND[0])
    if whole > _BAND[1] or (whole < _BAND[0] / 2 and duration_of(shape) > _LONGEST_BURST):
        cause = "its table's times are not in seconds; set `time_unit`"
        return [_odd_frequency(name, whole, cause)]
    if share > 1 / _BROAD_SPECTRUM**2 or in_band < _BROAD_SPECTRUM * whole:
        return []
    message = (
        f"{name}: {1 - share:.0%} of its h_rss² lies below {_BAND[0]:g} Hz, where no detector "
        f"sees it. Its frequency, {whole:.3g} Hz, is right if the injections' h_rss includes that "
        f"part. If they were high-passed first, the limit is too tight: set frequency = "
        f'"{in_band:.3g} Hz"'
    )
    return [Doubt("broad-spectrum", message, "tighter", waveform=name)]


def _odd_frequency(name: str, hertz: float, cause: str) -> Doubt:
    is_low = hertz < _BAND[0]
    message = (
        f"{name}: a frequency of {hertz:.3g} Hz is outside the detectors' band, so its unit is "
        f"likely wrong and the limit far too {'tight' if is_low else 'loose'}. Perhaps {cause}"
    )
    return Doubt("implausible-unit", message, "tighter" if is_low else "looser", waveform=name)


def emission_of(
    name: str,
    shape: waveforms.Waveform | None,
    face_on_hrss: bool | None,
    block: InjectionsSection,
    limit: LimitSection,
    beside_elliptical: bool = False,
) -> tuple[str, list[Doubt]]:
    """What the waveform's h_rss means, and any doubts. `face_on_hrss` comes from its file.

    `beside_elliptical` says that another waveform of its block has an inclination.
    """
    is_elliptical = shape is not None and shape.awaits_inclination
    is_unknown = shape is None or isinstance(shape, waveforms.Tabulated)
    can_be_face_on = is_unknown or getattr(shape, "polarisation", "linear") != "linear"
    stated = for_waveform(block.emission, name)
    if block.emission == "circular" and beside_elliptical and not can_be_face_on:
        message = (
            f'{name}: it has no inclination, so emission = "circular" is applied only to the '
            "waveforms of its block that have one. If its h_rss is a face-on one too, the limit is "
            "3.95 times too loose: give `emission` as a table by waveform"
        )
        return "isotropic", [Doubt("emission-conflict", message, "looser", waveform=name)]
    if stated is not None:
        return stated, []
    implied = "circular" if is_elliptical and face_on_hrss else "isotropic"
    used = limit.emission or implied
    factor = (EMISSION_FACTORS[used] / EMISSION_FACTORS[implied]) ** 1.5
    is_spread = used == "circular" and beside_elliptical and not can_be_face_on
    if used != implied and (implied == "circular" or face_on_hrss is False or is_spread):
        meaning = "of the source seen face-on" if implied == "circular" else "that arrives"
        effect = (
            f"{factor:.3g} times too loose" if factor > 1 else f"{1 / factor:.3g} times too tight"
        )
        message = (
            f'{name}: its h_rss is the one {meaning}, which takes emission = "{implied}", but '
            f'[limit] says "{used}", so the limit is {effect}; leave that key out, and give '
            "`emission` in [[injections]] as a table by waveform"
        )
        direction: Direction = "looser" if factor > 1 else "tighter"
        return used, [Doubt("emission-conflict", message, direction, waveform=name)]
    is_open = is_elliptical if face_on_hrss is None else face_on_hrss and is_unknown and block.file
    if is_open and limit.emission is None:
        # Advice for the whole block would reach waveforms that have no inclination.
        family = re.match(r"(?i)(LAL_)?(SGE|CGE|RDE)", name)
        pattern = f"{family[0]}*" if family else name
        message = (
            f"{name}: its h_rss is taken for the one that arrives. cWB and PycWB record that of an "
            "inclined source seen face-on, and then the limit is 3.95 times too loose: in "
            f'[[injections]], set emission = {{ "{pattern}" = "circular" }} if so, and "isotropic" '
            "if not"
        )
        return used, [Doubt("emission-assumed", message, "looser", waveform=name)]
    return used, []
