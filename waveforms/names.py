"""From a name such as SG153Q8d9 to its waveform. `Waveform.name` goes the other way."""

import re

from waveforms.base import CONVENTIONS, Waveform, WaveformError, require_one_of
from waveforms.shapes import SINE_PHASE, Gaussian, Ringdown, SineGaussian, WhiteNoiseBurst

_NUMBER = r"(-?\d+(?:[D.]\d+)?)"
_POLARISATIONS = {"": "linear", "L": "linear", "C": "circular", "E": "elliptical"}
_HERTZ = rf"F?{_NUMBER}_?(?:HZ)?"
# Names with their numbers spelt out, such as PycWB's SGE_Q9_153Hz, and their compact forms.
_SPELLINGS = {
    rf"([SC]G[LCE]?)_?Q{_NUMBER}(?:_|(?=F)){_HERTZ}": r"\g<1>\g<3>Q\g<2>",
    rf"([SC]G[LCE]?)_?{_HERTZ}_?Q{_NUMBER}": r"\g<1>\g<2>Q\g<3>",
    rf"GA_?{_NUMBER}_?MS": r"GA\g<1>",
    rf"WNB_{_NUMBER}_{_NUMBER}_{_NUMBER}": r"WNB\g<1>_\g<2>_\g<3>",
}
_SINE_GAUSSIAN = rf"([SC])G([LCE]?){_NUMBER}Q{_NUMBER}(?:E{_NUMBER})?(?:P{_NUMBER})?"
_WHITE_NOISE_BURST = rf"WNB{_NUMBER}_{_NUMBER}_{_NUMBER}"
_GAUSSIAN = rf"GA{_NUMBER}"
_RINGDOWN = rf"RD([LCE]?)_?{_NUMBER}_{_NUMBER}"


def parse(name: str, *, convention: str = "cwb") -> Waveform:
    """Give the waveform that a name stands for.

    Parameters
    ----------
    name : str
        A name such as "SG153Q8d9", "WNB100_100_0d100", "GA2d5" or "RD_1590_0d2". The letter d
        stands for a decimal point.
    convention : {"cwb", "lal"}, default "cwb"
        What the numbers of a `WhiteNoiseBurst` or a `Gaussian` mean, unless the name itself ends in
        `_LAL` or `_CWB`, or starts with `LAL_`, as cWB writes it.

    Returns
    -------
    Waveform

    Examples
    --------
    >>> import waveforms
    >>> waveforms.parse("SG153Q8d9").label
    'f0 = 153 Hz, Q = 8.9'
    """
    require_one_of("convention", convention, CONVENTIONS)
    text = name.strip().upper()
    if text.endswith(("_LAL", "_CWB")):
        text, _, suffix = text.rpartition("_")
        convention = suffix.lower()
    if text.startswith("LAL_"):
        text = text.removeprefix("LAL_")
        convention = "lal"
    for spelling, compact in _SPELLINGS.items():
        if match := re.fullmatch(spelling, text):
            text = match.expand(compact)

    if match := re.fullmatch(_SINE_GAUSSIAN, text):
        carrier, letter, frequency, q, eccentricity, written_phase = match.groups()
        if written_phase:
            phase = _number(written_phase)
        elif carrier == "S":
            phase = SINE_PHASE
        else:
            phase = 0.0
        return SineGaussian(
            _number(frequency),
            _number(q),
            polarisation=_POLARISATIONS[letter],
            eccentricity=None if eccentricity is None else _number(eccentricity),
            phase=phase,
        )
    if match := re.fullmatch(_WHITE_NOISE_BURST, text):
        frequency, bandwidth, duration = map(_number, match.groups())
        return WhiteNoiseBurst(frequency, bandwidth, duration, convention=convention)
    if match := re.fullmatch(_GAUSSIAN, text):
        milliseconds = match[1]
        return Gaussian(_number(milliseconds, exponent=-3), convention=convention)
    if match := re.fullmatch(_RINGDOWN, text):
        letter, frequency, decay_time = match.groups()
        return Ringdown(
            _number(frequency), _number(decay_time), polarisation=_POLARISATIONS[letter]
        )
    raise WaveformError(
        f"{name!r} is not a waveform name like SG153Q8d9, WNB100_100_0d100, GA2d5 or RD_1590_0d2"
    )


def _number(text: str, exponent: int = 0) -> float:
    """Read a number as names spell it, with `D` for the point, times 10 to the `exponent`."""
    return float(f"{text.replace('D', '.')}e{exponent}")
