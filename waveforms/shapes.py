"""The standard burst shapes: sine-Gaussians, Gaussians, ringdowns and white-noise bursts."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from waveforms.base import (
    CONVENTIONS,
    POLARISATION_LETTERS,
    Floats,
    Parameter,
    TimeSeries,
    Waveform,
    WaveformError,
    require_one_of,
    require_positive,
    spelt,
)

SINE_PHASE = math.pi / 2
_NAME_ENDINGS = {"cwb": "", "lal": "_LAL"}


@dataclass(frozen=True)
class SineGaussian(Waveform):
    """An oscillation under a Gaussian envelope: h₊ ∝ cos(2π f₀ t − phase) exp(−t² / 2σ²).

    Parameters
    ----------
    frequency : float
        The central frequency f₀, in Hz.
    q : float
        The quality factor Q, which sets the width σ = Q / (2π f₀). LAL and cWB agree on it.
    polarisation : {"linear", "circular", "elliptical"}, default "linear"
        A linear one has no h×. Otherwise h× has the sine in place of the cosine.
    eccentricity : float, optional
        For an elliptical one, LAL's eccentricity: 0 is circular and 1 is linear. Without it, the
        waveform is cWB's, which is circular until its source is given an inclination.
    phase : float, default π/2
        The default makes h₊ a sine, as in cWB. A phase of 0 gives a cosine-Gaussian.

    Examples
    --------
    >>> import waveforms
    >>> waveforms.SineGaussian(153, 8.9, polarisation="circular").name
    'SGC153Q8d9'
    """

    frequency: float
    q: float
    _: KW_ONLY
    polarisation: str = "linear"
    eccentricity: float | None = None
    phase: float = SINE_PHASE
    family = "Sine-Gaussian"

    def __post_init__(self) -> None:
        require_positive(frequency=self.frequency, Q=self.q)
        require_one_of("polarisation", self.polarisation, tuple(POLARISATION_LETTERS))
        if self.eccentricity is not None:
            if self.polarisation != "elliptical" or not 0 <= self.eccentricity <= 1:
                raise WaveformError(
                    'an eccentricity lies from 0 to 1, and needs polarisation="elliptical"'
                )
        if not math.isfinite(self.phase):
            raise WaveformError(f"phase must be finite, but is {self.phase}")

    @property
    def name(self) -> str:
        name = "CG" if self.phase == 0 else "SG"
        name += f"{POLARISATION_LETTERS[self.polarisation]}{spelt(self.frequency)}Q{spelt(self.q)}"
        if self.eccentricity is not None:
            name += f"e{spelt(self.eccentricity)}"
        if self.phase not in (0, SINE_PHASE):
            name += f"p{spelt(self.phase % math.tau)}"
        return name

    @property
    def central_frequency(self) -> float:
        return self.frequency

    @property
    def rms_frequency(self) -> float:
        # The peaks at ±f₀ overlap at low Q, with opposite signs in the two polarisations.
        overlap = math.exp(-(self.q**2)) * math.cos(2 * self.phase)
        cross = self._cross_share**2
        carrier = (1 / (1 + overlap) + cross / (1 - overlap)) / (1 + cross)
        return self.frequency * math.sqrt(carrier + 1 / (2 * self.q**2))

    @property
    def highest_frequency(self) -> float:
        return self.frequency * (1 + 3 / self.q)

    @property
    def awaits_inclination(self) -> bool:
        return self.polarisation == "elliptical" and self.eccentricity is None

    @property
    def _cross_share(self) -> float:
        """The amplitude of h× over that of h₊."""
        if self.polarisation == "linear":
            return 0.0
        if self.eccentricity is None:
            return 1.0
        return math.sqrt(1 - self.eccentricity**2)

    def _parameters(self) -> list[Parameter]:
        parameters = [Parameter(self.frequency, "f0", "f_0", "Hz"), Parameter(self.q, "Q", "Q")]
        if self.eccentricity is not None:
            parameters.append(Parameter(self.eccentricity, "e", "e"))
        elif self.polarisation != "linear":
            parameters.append(Parameter(self.polarisation))
        if self.phase != SINE_PHASE:
            parameters.append(Parameter(self.phase, "phase", r"\phi"))
        return parameters

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        sigma = self.q / (math.tau * self.frequency)
        times = self._times(10.5 * sigma, 10.5 * sigma, sample_rate)
        envelope = np.exp(-0.5 * (times / sigma) ** 2)
        angle = math.tau * self.frequency * times - self.phase
        # As in LAL, each polarisation has its share of h_rss even at low Q.
        plus = envelope * np.cos(angle)
        plus /= np.linalg.norm(plus)
        cross = envelope * np.sin(angle)
        cross /= np.linalg.norm(cross)
        return TimeSeries(times, plus, self._cross_share * cross)


@dataclass(frozen=True)
class Gaussian(Waveform):
    """A single pulse in h₊ with the shape of a Gaussian. Its h× is zero.

    Parameters
    ----------
    duration : float
        The pulse's width τ, in seconds.
    convention : {"cwb", "lal"}
        The shape is exp(−t² / τ²) under "cwb", and exp(−t² / 2τ²) under "lal".

    Examples
    --------
    >>> import waveforms
    >>> waveforms.Gaussian(0.0025, convention="cwb").name
    'GA2d5'
    """

    duration: float
    _: KW_ONLY
    convention: str
    family = "Gaussian"

    def __post_init__(self) -> None:
        require_positive(duration=self.duration)
        require_one_of("convention", self.convention, CONVENTIONS)

    @property
    def name(self) -> str:
        milliseconds = spelt(1e3 * self.duration, decimals=1)
        return f"GA{milliseconds}{_NAME_ENDINGS[self.convention]}"

    @property
    def rms_frequency(self) -> float:
        return 1 / (math.tau * math.sqrt(2) * self._sigma)

    @property
    def highest_frequency(self) -> float:
        return 3 / (math.tau * self._sigma)

    @property
    def _sigma(self) -> float:
        """The standard deviation of the pulse, in seconds."""
        if self.convention == "lal":
            return self.duration
        return self.duration / math.sqrt(2)

    def _parameters(self) -> list[Parameter]:
        # The symbol tells the two conventions apart.
        symbol = "sigma" if self.convention == "lal" else "tau"
        return [Parameter(1e3 * self.duration, symbol, f"\\{symbol}", "ms")]

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        times = self._times(10.5 * self._sigma, 10.5 * self._sigma, sample_rate)
        pulse = np.exp(-0.5 * (times / self._sigma) ** 2)
        return TimeSeries(times, plus=pulse, cross=np.zeros_like(times))


@dataclass(frozen=True)
class Ringdown(Waveform):
    """An oscillation that starts at t = 0 and dies away: h₊ ∝ sin(2π f₀ t) exp(−t / τ).

    Parameters
    ----------
    frequency : float
        The frequency f₀, in Hz.
    decay_time : float
        The time τ in which the amplitude falls by a factor e, in seconds.
    polarisation : {"linear", "circular", "elliptical"}, default "linear"
        A linear one has no h×. Otherwise h× has the cosine. An elliptical one is circular until its
        source is given an inclination.

    Examples
    --------
    >>> import waveforms
    >>> waveforms.Ringdown(1590, 0.2).name
    'RD_1590_0d2'
    """

    frequency: float
    decay_time: float
    _: KW_ONLY
    polarisation: str = "linear"
    family = "Ringdown"

    def __post_init__(self) -> None:
        require_positive(frequency=self.frequency, decay_time=self.decay_time)
        require_one_of("polarisation", self.polarisation, tuple(POLARISATION_LETTERS))

    @property
    def name(self) -> str:
        letter = POLARISATION_LETTERS[self.polarisation]
        return f"RD{letter}_{spelt(self.frequency)}_{spelt(self.decay_time, decimals=1)}"

    @property
    def central_frequency(self) -> float:
        return self.frequency

    @property
    def rms_frequency(self) -> float:
        """The rms frequency, without the cosine's jump at t = 0, whose energy would be infinite."""
        return math.hypot(self.frequency, 1 / (math.tau * self.decay_time))

    @property
    def highest_frequency(self) -> float:
        return self.frequency + 10 / (math.tau * self.decay_time)

    @property
    def awaits_inclination(self) -> bool:
        return self.polarisation == "elliptical"

    def _parameters(self) -> list[Parameter]:
        parameters = [
            Parameter(self.frequency, "f0", "f_0", "Hz"),
            Parameter(self.decay_time, "tau", r"\tau", "s"),
        ]
        if self.polarisation != "linear":
            parameters.append(Parameter(self.polarisation))
        return parameters

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        times = self._times(0, 16 * self.decay_time, sample_rate)
        ringing = np.exp((1j * math.tau * self.frequency - 1 / self.decay_time) * times)
        cross_share = 0.0 if self.polarisation == "linear" else 1.0
        return TimeSeries(times, plus=ringing.imag, cross=ringing.real * cross_share)


@dataclass(frozen=True)
class WhiteNoiseBurst(Waveform):
    """A burst of noise that is limited in time and frequency, independent in each polarisation.

    Each σ below is a standard deviation of the amplitude, not of the power.

    Parameters
    ----------
    frequency : float
        In Hz, the band's lower edge under "cwb", or its centre under "lal".
    bandwidth : float
        In Hz, the width of a flat band under "cwb", or 2σ of a Gaussian band under "lal".
    duration : float
        In seconds, σ of the envelope in time under "cwb", or 2σ under "lal".
    convention : {"cwb", "lal"}
        Whose meaning the three numbers have: coherent WaveBurst's or LALSuite's.

    Examples
    --------
    >>> import waveforms
    >>> waveforms.WhiteNoiseBurst(100, 100, 0.1, convention="cwb").central_frequency
    150.0
    """

    frequency: float
    bandwidth: float
    duration: float
    _: KW_ONLY
    convention: str
    family = "White-noise burst"
    is_random = True

    def __post_init__(self) -> None:
        require_positive(frequency=self.frequency, bandwidth=self.bandwidth, duration=self.duration)
        require_one_of("convention", self.convention, CONVENTIONS)
        least = 2 / math.pi if self.convention == "lal" else 1 / math.pi
        product = self.duration * self.bandwidth
        if product < least:
            raise WaveformError(
                f"{self.name} has a time-bandwidth product of "
                f"{product:.3g}, below the least possible, {least:.3g}"
            )

    @property
    def name(self) -> str:
        band = f"{spelt(self.frequency)}_{spelt(self.bandwidth)}"
        duration = spelt(self.duration, decimals=3)
        return f"WNB{band}_{duration}{_NAME_ENDINGS[self.convention]}"

    @property
    def central_frequency(self) -> float:
        if self.convention == "lal":
            return self.frequency
        return self.frequency + self.bandwidth / 2

    @property
    def rms_frequency(self) -> float:
        centre = self.central_frequency
        if self.convention == "cwb":
            band_variance = self.bandwidth**2 / 12
            envelope_variance = 0.5 / (math.tau * self.duration) ** 2
            return math.sqrt(centre**2 + band_variance + envelope_variance)
        # The second moment of a Gaussian cut off at f = 0.
        sigma = self.bandwidth / math.sqrt(8)
        z = centre / sigma
        cut_off = math.exp(-(z**2) / 2) / (math.sqrt(math.pi / 2) * math.erfc(-z / math.sqrt(2)))
        return math.sqrt(centre**2 + sigma**2 + centre * sigma * cut_off)

    @property
    def highest_frequency(self) -> float:
        if self.convention == "lal":
            return self.frequency + self.bandwidth * 1.5
        return self.frequency + self.bandwidth

    def _parameters(self) -> list[Parameter]:
        # The symbol tells the two conventions apart.
        if self.convention == "lal":
            frequency = Parameter(self.frequency, "f0", "f_0", "Hz")
        else:
            frequency = Parameter(self.frequency, "f_low", r"f_\mathrm{low}", "Hz")
        return [
            frequency,
            Parameter(self.bandwidth, "df", r"\Delta f", "Hz"),
            Parameter(self.duration, "tau", r"\tau", "s"),
        ]

    def _sample(self, sample_rate: float, rng: np.random.Generator) -> TimeSeries:
        """Draw the noise. LAL windows it and then filters it; cWB does the reverse."""
        # Long enough for the envelope, and for many frequencies to fall inside the band.
        durations = 4 if self.convention == "lal" else 6
        reach = max(durations * self.duration, 16 / self.bandwidth)
        times = self._times(reach, reach, sample_rate)
        noise = rng.standard_normal((2, len(times)))
        frequencies = np.fft.rfftfreq(len(times), 1 / sample_rate)
        if self.convention == "lal":
            # The band's filter widens the envelope, so start with a narrower one.
            variance = self.duration**2 / 4 - 1 / (math.pi * self.bandwidth) ** 2
            variance = max(variance, 1e-3 / sample_rate**2)
            noise *= np.exp(-0.5 * times**2 / variance)
            band = np.exp(-2 * ((frequencies - self.frequency) / self.bandwidth) ** 2)
            plus, cross = _filtered(noise, band)
            return TimeSeries(times, plus, cross)
        in_band = abs(frequencies - self.central_frequency) <= self.bandwidth / 2
        envelope = np.exp(-0.5 * (times / self.duration) ** 2)
        shaped = _filtered(noise, in_band.astype(float)) * envelope
        plus, cross = shaped / np.linalg.norm(shaped, axis=1, keepdims=True)
        return TimeSeries(times, plus, cross)


def _filtered(noise: Floats, response: Floats) -> Floats:
    """Filter each row of `noise`, by multiplying its transform by the frequency response."""
    return np.fft.irfft(np.fft.rfft(noise) * response, noise.shape[1])
