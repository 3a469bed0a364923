"""A sinusoid under a Gaussian envelope."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from waveforms.base import (
    POLARISATION_LETTERS,
    Parameter,
    Waveform,
    WaveformError,
    require_one_of,
    require_positive,
    spelt,
)
from waveforms.series import TimeSeries

SINE_PHASE = math.pi / 2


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
        if self.eccentricity is not None and (
            self.polarisation != "elliptical" or not 0 <= self.eccentricity <= 1
        ):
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
        return (
            0.0 if self.polarisation == "linear" else math.sqrt(1 - (self.eccentricity or 0) ** 2)
        )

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
        plus, cross = (
            h / np.linalg.norm(h) for h in (envelope * np.cos(angle), envelope * np.sin(angle))
        )
        return TimeSeries(times, plus, self._cross_share * cross)
