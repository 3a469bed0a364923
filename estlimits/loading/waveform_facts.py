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
# The band that detectors on the ground see.
_LOWEST_HZ = 10.0
_HIGHEST_HZ = 10_000.0
# In seconds. A table that is longer than this, and slow, is more likely in milliseconds.
_LONGEST_BURST = 15.0
# In solar masses. An energy outside this range comes of a strain in another unit.
_ENERGY_RANGE = (1e-25, 1e6)


def chosen_waveforms(
    block: InjectionsSection, in_file: dict[str, int], path: Path, cut_flow: CutFlow
) -> dict[str, int]:
    """Map the name to report of each wanted waveform to its number in the file."""
    if block.waveform is None:
        return {name or name_from_files(block, path): number for name, number in in_file.items()}
    if len(in_file) == 1 and len(block.waveform) == 1:
        [(name_in_file, number)] = in_file.items()
        [name] = block.waveform
        if name_in_file not in ("", name):
            message = (
                f"{path.name} calls its waveform {name_in_file!r}, but the config's {name!r} "
                "is used"
            )
            cut_flow.warn(Doubt("waveform-name", message, "either", waveform=name))
        return {name: number}
    for name in block.waveform:
        if name not in in_file:
            hint = "it has no waveform column" if "" in in_file else nearest_hint(name, in_file)
            raise InputError(f"there is no waveform {name!r}; {hint}")
    others = len(in_file) - len(block.waveform)
    if others:
        cut_flow.notes.append(f"left out {others} other waveforms")
    return {name: in_file[name] for name in block.waveform}


def name_from_files(block: InjectionsSection, path: Path | None = None) -> str:
    """Name a waveform that nothing names after its table, or else after its injections' file."""
    if block.waveform_file is not None:
        file_name = Path(path_of(block.waveform_file)).name
        uncompressed = re.sub(r"\.(gz|bz2|xz)$", "", file_name)
        return re.sub(r"(?<=.)\.[A-Za-z]\w*$", "", uncompressed)
    assert path is not None
    # A dot between two digits is a decimal point, and starts no suffix.
    stem = re.split(r"(?<!\d)\.|\.(?!\d)", path.name)[0]
    return stem or path.name


def for_waveform(setting: Value | dict[str, Value] | None, name: str) -> Value | None:
    """Give a key's value for one waveform. In a table, its own name comes before any pattern."""
    if not isinstance(setting, dict):
        return setting
    if name in setting:
        return setting[name]
    for pattern, value in setting.items():
        if _fits(name, pattern):
            return value
    return None


def _fits(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def _is_covered(name: str, patterns: Iterable[str]) -> bool:
    """Say whether any of these patterns fits a waveform's name."""
    return any(_fits(name, pattern) for pattern in patterns)


def _fits_any(names: Iterable[str], pattern: str) -> bool:
    """Say whether a pattern fits any of these names."""
    return any(_fits(name, pattern) for name in names)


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
    if not isinstance(block.injected, dict):
        return
    covers_every_name = all(_is_covered(name, block.injected) for name in names)
    uses_every_key = all(_fits_any(names, pattern) for pattern in block.injected)
    if not covers_every_name or not uses_every_key:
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
    for key in ("frequency", "emission", "energy"):
        table = getattr(block, key)
        if not isinstance(table, dict):
            continue
        for pattern in table:
            if not _fits_any(names, pattern):
                raise InputError(
                    f"`{key}` names no waveform here: {pattern!r}; {nearest_hint(pattern, names)}"
                )


@dataclass(frozen=True, eq=False)
class Portion:
    """The injections behind one limit: all of a `waveform`'s, or those in a range of a column."""

    name: str
    waveform: str
    rows: Bools

    @property
    def is_split(self) -> bool:
        """Whether it is one range of a column, and not the whole waveform."""
        return self.name != self.waveform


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
    range_number = np.searchsorted(edges, values, "right") - 1
    range_number[values == edges[-1]] -= 1
    has_weight = campaign.extra.get("weight", 1) > 0
    column = without_group(str(block.split_by))
    portions = []
    empty = []
    for number, (low, high) in enumerate(pairwise(block.split_at)):
        words = _range_in_words(column, low, high)
        in_range = rows & (range_number == number)
        if np.sum(in_range & has_weight) < _FEWEST_IN_A_RANGE:
            empty.append(words)
        else:
            portions.append(Portion(f"{waveform}, {words}", waveform, in_range))
    if not portions:
        raise InputError(
            f"no range of `split_at` holds injections: column {block.split_by!r} runs from "
            f"{values[rows].min():g} to {values[rows].max():g}"
        )
    if empty:
        message = f"{waveform} has too few injections for a row at {'; '.join(empty)}"
        cut_flow.warn(Doubt("empty-range", message, None))
    in_no_range = (range_number < 0) | (range_number >= len(edges) - 1)
    outside = np.sum(rows & in_no_range)
    if outside:
        cut_flow.remove("outside `split_at`", outside)
    return portions


def weights_in(portion: Portion, campaign: Campaign) -> Floats | None:
    """Give a portion's population weights, if the block gives any.

    A range's population is the wanted one within that range, so its weights average 1.
    """
    if "weight" not in campaign.extra:
        return None
    weights = campaign.extra["weight"][portion.rows]
    return weights / weights.mean() if portion.is_split else weights


def _range_in_words(column: str, low: float, high: float) -> str:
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
        if np.ptp(values) > 0 and _are_proportional(values, drawn[rows]):
            raise InputError(
                f"`split_by` names {column!r}, the amplitude or distance itself, and every row "
                "needs the whole range of that; split by another column, such as mass or frequency"
            )
    missed = np.isnan(campaign.statistic[rows])
    missed_values = np.unique(values[missed])
    is_placeholder = len(missed_values) == 1 and missed_values[0] not in values[~missed]
    if is_placeholder and _MANY_MISSED <= missed.sum() < len(missed):
        raise InputError(
            f"column {column!r} is {missed_values[0]:g} for every missed injection and for no "
            "found one, so it was measured on recovery; `split_by` needs what was injected"
        )


def _are_proportional(values: Floats, others: Floats) -> bool:
    ratios = values / others
    return np.allclose(ratios, ratios[0], atol=0)


def shape_of(
    name: str, block: InjectionsSection, side_files: SideFiles
) -> waveforms.Waveform | None:
    """Give the waveform in the block's table, or the one that its name stands for, if any."""
    if block.waveform_file is None:
        return parsed(name, block.convention)
    return side_files.waveform(name, block)


def own_energy(
    name: str, shape: waveforms.Waveform | None, emission: str, block: InjectionsSection
) -> Quantity | None:
    """Give the waveform's own E_GW: the block's, or that of its table at the stated distance."""
    stated = for_waveform(block.energy, name)
    if stated is not None:
        return as_energy(stated)
    if block.waveform_distance is None or not isinstance(shape, waveforms.Tabulated):
        return None
    # At the root-mean-square frequency, the narrow-band formula is exact for any spectrum.
    distance_for_a_joule = hrss_to_distance(
        hrss_of(shape), frequency=shape.rms_frequency * u.Hz, energy=1 * u.J, emission=emission
    )
    distance_ratio = (as_distance(block.waveform_distance) / distance_for_a_joule).to_value(u.one)
    energy = distance_ratio**2 * u.J
    if not _ENERGY_RANGE[0] < in_solar_masses(energy) < _ENERGY_RANGE[1]:
        raise InputError(
            f"at {block.waveform_distance}, {shape.name} radiates "
            f"{in_solar_masses(energy):.2g} Msun c^2, which no source does. "
            'If its strain is multiplied by the distance in cm, give waveform_distance = "1 cm"'
        )
    return energy


def unknown_waveform(name: str, block: InjectionsSection, advice: str = "") -> InputError:
    """Build the error that says why a name stands for no waveform."""
    try:
        waveforms.parse(name, convention=block.convention)
    except waveforms.WaveformError as error:
        return InputError(f"{error}; {advice}" if advice else str(error))
    raise ValueError(f"{name} is a waveform's name")


def band_centres(
    frequencies: Floats, shapes: Iterable[waveforms.Waveform | None], shape_numbers: Ints
) -> Floats:
    """Put the centre of a white-noise burst's band where a frequency is the band's lower edge.

    `shape_numbers` says which of the `shapes` each frequency belongs to.
    """
    centres = frequencies.copy()
    for number, shape in enumerate(shapes):
        if isinstance(shape, waveforms.WhiteNoiseBurst):
            is_edge = (shape_numbers == number) & np.isclose(frequencies, shape.frequency)
            centres[is_edge] = shape.central_frequency
    return centres


def frequency_of(
    name: str,
    shape: waveforms.Waveform | None,
    block: InjectionsSection,
    limit: LimitSection,
    in_file: Floats | None = None,
) -> tuple[Quantity, str]:
    """Find the frequency that turns h_rss into distance, and say where it is from.

    `in_file` holds each injection's frequency, if its file has them.
    """
    stated = for_waveform(block.frequency, name)
    if stated is not None:
        return as_frequency(stated).to(u.Hz), "config"
    if shape is None:
        if in_file is not None and np.ptp(in_file) == 0 and in_file[0] > 0:
            return in_file[0] * u.Hz, "file"
        raise unknown_waveform(name, block, 'set its frequency, as in frequency = "153 Hz"')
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
    if origin != "name" and not _LOWEST_HZ / 2 <= hertz <= _HIGHEST_HZ:
        cause = "it is in kHz or rad/s; give its unit, as in a column named f_khz"
        return [_odd_frequency(name, hertz, cause)]
    if shape is None or shape.central_frequency is None:
        return []

    ratio = hertz / shape.central_frequency
    is_far_off = not 0.6 < ratio < 1.6
    is_band_edge = isinstance(shape, waveforms.WhiteNoiseBurst) and hertz == shape.frequency
    conflicts = is_far_off or (is_band_edge and ratio < 0.99)
    if conflicts and origin in ("config", "column"):
        fault = "loose" if ratio > 1 else "tight"
        direction: Direction = "looser" if ratio > 1 else "tighter"
        message = (
            f"{name}: the {origin}'s frequency, {used:g}, is used, but its name says "
            f"{shape.central_frequency:g} Hz. If the name is right, the limit is too {fault}"
        )
        return [Doubt("frequency-conflict", message, direction, waveform=name)]

    breadth = shape.rms_frequency / shape.central_frequency
    if origin == "name" and breadth > _BROAD_SPECTRUM:
        message = (
            f"{name} is too broad for one frequency: its whole spectrum gives a limit "
            f'{breadth**3 - 1:.0%} looser; see distance_from = "spectrum"'
        )
        return [Doubt("broad-spectrum", message, "tighter", waveform=name)]
    return []


def _table_doubts(name: str, shape: waveforms.Tabulated) -> list[Doubt]:
    """Doubt a tabulated waveform whose spectrum lies outside the detectors' band.

    A table's times may be in another unit, and a supernova's memory lies below the band.
    """
    whole_hz = shape.rms_frequency
    share_in_band, in_band_hz = part_above(shape, _LOWEST_HZ)
    is_too_slow = whole_hz < _LOWEST_HZ / 2 and duration_of(shape) > _LONGEST_BURST
    if whole_hz > _HIGHEST_HZ or is_too_slow:
        cause = "its table's times are not in seconds; set `time_unit`"
        return [_odd_frequency(name, whole_hz, cause)]
    if share_in_band > 1 / _BROAD_SPECTRUM**2 or in_band_hz < _BROAD_SPECTRUM * whole_hz:
        return []
    message = (
        f"{name}: {1 - share_in_band:.0%} of its h_rss² lies below {_LOWEST_HZ:g} Hz, where no "
        f"detector sees it. Its frequency, {whole_hz:.3g} Hz, is right if the injections' h_rss "
        "includes that part. If they were high-passed first, the limit is too tight: set "
        f'frequency = "{in_band_hz:.3g} Hz"'
    )
    return [Doubt("broad-spectrum", message, "tighter", waveform=name)]


def _odd_frequency(name: str, hertz: float, cause: str) -> Doubt:
    """Build the doubt for a frequency outside the detectors' band."""
    is_low = hertz < _LOWEST_HZ
    fault = "tight" if is_low else "loose"
    direction: Direction = "tighter" if is_low else "looser"
    message = (
        f"{name}: a frequency of {hertz:.3g} Hz is outside the detectors' band, so its unit is "
        f"likely wrong and the limit far too {fault}. Perhaps {cause}"
    )
    return Doubt("implausible-unit", message, direction, waveform=name)


def emission_of(
    name: str,
    shape: waveforms.Waveform | None,
    block: InjectionsSection,
    limit: LimitSection,
    *,
    face_on_hrss: bool | None,
    beside_elliptical: bool = False,
) -> tuple[str, list[Doubt]]:
    """Choose the emission pattern, which says what a waveform's h_rss means, with any doubts.

    `face_on_hrss` is whether the file records the h_rss of a source seen face-on, or None if it
    does not say. `beside_elliptical` says that another waveform of the block has an inclination.
    """
    is_elliptical = shape is not None and shape.awaits_inclination
    is_unknown = shape is None or isinstance(shape, waveforms.Tabulated)
    is_linear = not is_unknown and getattr(shape, "polarisation", "linear") == "linear"
    # A "circular" that is not given by waveform is then meant for the others.
    is_linear_among_elliptical = is_linear and beside_elliptical

    if block.emission == "circular" and is_linear_among_elliptical:
        message = (
            f'{name}: it has no inclination, so emission = "circular" is applied only to the '
            "waveforms of its block that have one. If its h_rss is a face-on one too, the limit is "
            "3.95 times too loose: give `emission` as a table by waveform"
        )
        return "isotropic", [Doubt("emission-conflict", message, "looser", waveform=name)]
    stated = for_waveform(block.emission, name)
    if stated is not None:
        return stated, []

    implied = "circular" if is_elliptical and face_on_hrss else "isotropic"
    if limit.emission is not None:
        file_is_clear = implied == "circular" or face_on_hrss is False
        is_meant_for_others = limit.emission == "circular" and is_linear_among_elliptical
        if limit.emission != implied and (file_is_clear or is_meant_for_others):
            return limit.emission, [_emission_conflict(name, implied, limit.emission)]
        return limit.emission, []

    if face_on_hrss is None:
        may_be_face_on = is_elliptical
    else:
        may_be_face_on = face_on_hrss and is_unknown and block.file is not None
    if may_be_face_on:
        return implied, [_emission_assumed(name)]
    return implied, []


def _emission_conflict(name: str, implied: str, used: str) -> Doubt:
    """Build the doubt for an emission pattern in [limit] that does not suit a waveform's h_rss."""
    meaning = "of the source seen face-on" if implied == "circular" else "that arrives"
    factor = (EMISSION_FACTORS[used] / EMISSION_FACTORS[implied]) ** 1.5
    direction: Direction
    if factor > 1:
        effect = f"{factor:.3g} times too loose"
        direction = "looser"
    else:
        effect = f"{1 / factor:.3g} times too tight"
        direction = "tighter"
    message = (
        f'{name}: its h_rss is the one {meaning}, which takes emission = "{implied}", but '
        f'[limit] says "{used}", so the limit is {effect}; leave that key out, and give '
        "`emission` in [[injections]] as a table by waveform"
    )
    return Doubt("emission-conflict", message, direction, waveform=name)


def _emission_assumed(name: str) -> Doubt:
    """Build the doubt for an h_rss that may be a face-on one, though nothing says so."""
    # Advice for the whole block would reach waveforms that have no inclination.
    family = re.match(r"(?i)(LAL_)?(SGE|CGE|RDE)", name)
    pattern = f"{family[0]}*" if family else name
    message = (
        f"{name}: its h_rss is taken for the one that arrives. cWB and PycWB record that of an "
        "inclined source seen face-on, and then the limit is 3.95 times too loose: in "
        f'[[injections]], set emission = {{ "{pattern}" = "circular" }} if so, and "isotropic" '
        "if not"
    )
    return Doubt("emission-assumed", message, "looser", waveform=name)
