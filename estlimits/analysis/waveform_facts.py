"""What a waveform's name, its file and the config say of its shape, frequency and emission."""

from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

import waveforms
from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError
from estlimits._tools.units import as_frequency
from estlimits.config.file_sections import InjectionsSection
from estlimits.config.schema import LimitSection
from estlimits.doubts import Doubt
from estlimits.measurements.injections import EMISSION_FACTORS
from estlimits.readers.columns import read_columns

# Past this, the paper's one-frequency distance is over 15% off in volume.
_BROAD_SPECTRUM = 1.05


def shape_of(name: str, block: InjectionsSection, required: bool) -> waveforms.Waveform | None:
    try:
        if block.waveform_file is None:
            return waveforms.parse(name, convention=block.convention)
        columns = read_columns(Path(block.waveform_file), "time, h+ and h×", (2, 3))
        return waveforms.Tabulated(*columns, name=name)
    except waveforms.WaveformError as error:
        if required or block.waveform_file is not None:
            raise InputError(
                f"{block.waveform_file}: {error}" if block.waveform_file else str(error)
            ) from error
        return None


def frequency_of(
    name: str,
    shape: waveforms.Waveform | None,
    block: InjectionsSection,
    limit: LimitSection,
    in_file: Floats | None = None,
) -> tuple[Quantity, str]:
    """The frequency that turns h_rss into distance, and where it is from."""
    given = block.frequency.get(name) if isinstance(block.frequency, dict) else block.frequency
    if given is not None:
        return as_frequency(given).to(u.Hz), "config"
    if shape is None and in_file is not None and np.ptp(in_file) == 0 and in_file[0] > 0:
        return in_file[0] * u.Hz, "file"
    if shape is None:
        try:
            shape_of(name, block, required=True)
        except InputError as error:
            raise InputError(f'{error}; set its frequency, as in frequency = "153 Hz"') from error
    assert shape is not None
    if shape.central_frequency is None or limit.distance_from == "spectrum":
        return shape.rms_frequency * u.Hz, "spectrum"
    return shape.central_frequency * u.Hz, "name"


def frequency_doubts(
    name: str, shape: waveforms.Waveform | None, used: Quantity, origin: str
) -> list[Doubt]:
    if shape is None or shape.central_frequency is None:
        return []
    ratio = used.to_value(u.Hz) / shape.central_frequency
    if origin in ("config", "column") and not 0.6 < ratio < 1.6:
        return [
            Doubt(
                "frequency-conflict",
                f"{name}: the {origin}'s frequency, {used:g}, is used, but its name says "
                f"{shape.central_frequency:g} Hz. If the name is right, the limit is too "
                + ("loose" if ratio > 1 else "tight"),
                "looser" if ratio > 1 else "tighter",
                waveform=name,
            )
        ]
    ratio = shape.rms_frequency / shape.central_frequency
    if origin == "name" and ratio > _BROAD_SPECTRUM:
        return [
            Doubt(
                "broad-spectrum",
                f"{name} is too broad for one frequency: its whole spectrum gives a limit "
                f'{ratio**3 - 1:.0%} looser; see distance_from = "spectrum"',
                "tighter",
                waveform=name,
            )
        ]
    return []


def emission_of(
    name: str,
    shape: waveforms.Waveform | None,
    face_on_hrss: bool | None,
    block: InjectionsSection,
    limit: LimitSection,
) -> tuple[str, list[Doubt]]:
    """What the waveform's h_rss means, and any doubts. `face_on_hrss` comes from its file."""
    own = block.emission.get(name) if isinstance(block.emission, dict) else block.emission
    if own is not None:
        return own, []
    is_elliptical = shape is not None and shape.awaits_inclination
    implied = "circular" if is_elliptical and face_on_hrss else "isotropic"
    used = limit.emission or implied
    factor = (EMISSION_FACTORS[used] / EMISSION_FACTORS[implied]) ** 1.5
    if used != implied and (implied == "circular" or face_on_hrss is False):
        meaning = "of the source seen face-on" if implied == "circular" else "that arrives"
        effect = (
            f"{factor:.3g} times too loose" if factor > 1 else f"{1 / factor:.3g} times too tight"
        )
        return used, [
            Doubt(
                "emission-conflict",
                f"{name}: its file records the h_rss {meaning}, which takes emission = "
                f'"{implied}", but [limit] says "{used}", so the limit is {effect}; leave that '
                "key out",
                "looser" if factor > 1 else "tighter",
                waveform=name,
            )
        ]
    if is_elliptical and face_on_hrss is None and limit.emission is None:
        return used, [
            Doubt(
                "emission-assumed",
                f"{name}: its h_rss is taken for the one that arrives. cWB and PycWB record that "
                "of the source seen face-on, and then the limit is 3.95 times too loose: in "
                '[[injections]], set emission = "circular" if so, and "isotropic" if not',
                "looser",
                waveform=name,
            )
        ]
    return used, []
