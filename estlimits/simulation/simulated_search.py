"""Simulates injections into a network of detectors with Gaussian noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import astropy.units as u
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from estlimits._tools.arrays import Floats
from estlimits._tools.errors import InputError, require_choice
from estlimits._tools.seeds import Seed, stream
from estlimits._tools.units import QuantityLike
from estlimits.measurements import Injections
from estlimits.simulation.detectors import SITES, NoiseCurve, response_of, wave_axes
from waveforms import Spectrum, Waveform, WaveformError

MATCHES = ("ideal", "sine-gaussian")
MAX_INJECTIONS = 10_000_000
_REALISATIONS = 48
_DURATION = 2.0
_HIGHEST_SAMPLE_RATE = 2**16
_MOST_POWER_ABOVE_THE_CURVE = 0.1
_LEAST_POWER_WITHIN_THE_CURVE = 0.01
Complexes = NDArray[np.complex128]
Q_RANGE = (2.0, 110.0)
_Q_STEPS = 12


def _ligo_in_o1() -> dict[str, NoiseCurve]:
    return dict.fromkeys(("H1", "L1"), NoiseCurve.o1())


@dataclass(frozen=True, kw_only=True)
class SimulatedSearch:
    """A simple model of how a search recovers signals from detectors with Gaussian noise.

    A signal's statistic is `statistic_scale` × (match × SNR + a unit Gaussian). The SNR is the
    network's signal-to-noise ratio, and the match is the share of it that the search recovers.

    Parameters
    ----------
    detectors : dict, optional
        Each detector's `NoiseCurve`, by its name. The default is H1 and L1 with `NoiseCurve.o1`.
    match : {"sine-gaussian", "ideal"}, default "sine-gaussian"
        The default search fits one sine-Gaussian with Q from 2 to 110. An ideal one has match 1.
    threshold : float, default 8
        A signal with a lower statistic is missed.
    statistic_scale : float, default 1
        The factor from the recovered SNR to the statistic.

    Examples
    --------
    >>> list(el.simulation.SimulatedSearch(match="ideal").detectors)
    ['H1', 'L1']
    """

    detectors: Mapping[str, NoiseCurve] = field(default_factory=_ligo_in_o1)
    match: str = "sine-gaussian"
    threshold: float = 8.0
    statistic_scale: float = 1.0

    def __post_init__(self) -> None:
        require_choice("match", self.match, MATCHES)
        if not self.detectors:
            raise InputError("a simulated search needs a detector")
        for name in self.detectors:
            require_choice("detector", name, SITES)
        if not (0 < self.threshold < math.inf and 0 < self.statistic_scale < math.inf):
            raise InputError("a simulated search's threshold and statistic_scale must be positive")

    def injections(
        self,
        waveform: Waveform,
        count: int = 100_000,
        *,
        frequency: QuantityLike | None = None,
        rng: Seed = None,
    ) -> Injections:
        """Simulate a campaign of one waveform, with sources all over the sky.

        The amplitudes are log-uniform, from where nothing is found to where nearly everything is.

        Parameters
        ----------
        waveform : waveforms.Waveform
            The signals' shape.
        count : int, default 100,000
            How many signals to inject.
        frequency : Quantity or str, optional
            The frequency that turns h_rss into distance. The default is the waveform's central
            frequency or, if it has none, its root-mean-square frequency.
        rng : int or numpy.random.Generator, optional
            A seed makes the result repeatable.

        Returns
        -------
        Injections

        Examples
        --------
        >>> import waveforms
        >>> search = el.simulation.SimulatedSearch()
        >>> injections = search.injections(waveforms.parse("SG153Q9"), 1000, rng=1)
        >>> print(injections.injected, injections.frequency)
        1000 153.0 Hz
        """
        if not 1 < count <= MAX_INJECTIONS:
            raise InputError(
                f"the number of injections must lie from 2 to {MAX_INJECTIONS:,}, not {count}"
            )
        generator = stream(rng)
        gain = self._recovered_snr_per_hrss(waveform, count, generator)
        needed_snr = self.threshold / self.statistic_scale
        faintest = max(needed_snr - 5, needed_snr / 4) / gain.max()
        loudest = 60 * needed_snr / np.median(gain)
        hrss = np.exp(generator.uniform(math.log(faintest), math.log(loudest), count))
        statistic = self.statistic_scale * (gain * hrss + generator.standard_normal(count))
        if frequency is None:
            if waveform.central_frequency:
                frequency = waveform.central_frequency * u.Hz
            else:
                frequency = waveform.rms_frequency * u.Hz
        return Injections.from_hrss(
            hrss,
            np.where(statistic >= self.threshold, statistic, np.nan),
            frequency=frequency,
            distribution="log-uniform",
            range=(faintest, loudest),
            emission="circular" if waveform.awaits_inclination else "isotropic",
        )

    def _recovered_snr_per_hrss(
        self, waveform: Waveform, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draw each source's direction and orientation, and give its recovered SNR at h_rss = 1."""
        spectra = self._spectra(waveform, rng)
        frequencies = spectra[0].frequencies
        plus = np.array([spectrum.plus for spectrum in spectra])
        cross = np.array([spectrum.cross for spectrum in spectra])
        weights = {name: curve(frequencies) ** -2.0 for name, curve in self.detectors.items()}
        if self.match == "sine-gaussian":
            # Each polarisation keeps the share of its SNR that the best template recovers.
            network_weight = np.sum(list(weights.values()), axis=0)
            if plus.any():
                plus = plus * best_matches(frequencies, plus, network_weight)[:, None]
            if cross.any():
                cross = cross * best_matches(frequencies, cross, network_weight)[:, None]

        realisation = rng.integers(len(spectra), size=count)
        longitude, angle = rng.uniform(0, math.tau, (2, count))
        latitude = np.arcsin(rng.uniform(-1, 1, count))
        cos_inclination = rng.uniform(-1, 1, count) if waveform.awaits_inclination else 1.0
        axes = wave_axes(longitude, latitude, angle)
        snr_squared = np.zeros(count)
        for name, weight in weights.items():
            f_plus, f_cross = response_of(SITES[name], *axes)
            f_plus = f_plus * (1 + cos_inclination**2) / 2
            f_cross = f_cross * cos_inclination
            for first, second, response in (
                (plus, plus, f_plus**2),
                (cross, cross, f_cross**2),
                (plus, cross, 2 * f_plus * f_cross),
            ):
                inner_products = 4 * frequencies[1] * ((first * second.conj()).real @ weight)
                snr_squared += response * inner_products[realisation]
        return np.sqrt(np.maximum(snr_squared, 0))

    def _spectra(self, waveform: Waveform, rng: np.random.Generator) -> list[Spectrum]:
        """Make the waveform's spectrum, or several if it is random, within the noise curve."""
        low = min(curve.band[0] for curve in self.detectors.values())
        high = max(curve.band[1] for curve in self.detectors.values())
        outside = InputError(
            f"{waveform.name} lies outside the noise curve, which runs from {low:g} to {high:g} Hz"
        )
        if waveform.central_frequency and not low <= waveform.central_frequency <= high:
            raise outside
        try:
            wanted_rate = min(max(3 * waveform.highest_frequency, 8 * low), _HIGHEST_SAMPLE_RATE)
            sample_rate = 2.0 ** math.ceil(math.log2(wanted_rate))
            realisations = _REALISATIONS if waveform.is_random else 1
            spectra = [
                waveform.spectrum(sample_rate=sample_rate, duration=_DURATION, rng=rng)
                for _ in range(realisations)
            ]
        except WaveformError as error:
            raise InputError(str(error)) from error
        power = np.mean([spectrum.power for spectrum in spectra], axis=0)
        frequencies = spectra[0].frequencies
        above = power[frequencies > high].sum()
        within = power[(frequencies >= low) & (frequencies <= high)].sum()
        if above > _MOST_POWER_ABOVE_THE_CURVE or within < _LEAST_POWER_WITHIN_THE_CURVE:
            raise outside
        return spectra


def best_matches(frequencies: Floats, signals: Complexes, weight: Floats) -> Floats:
    """Find each signal's best overlap with a sine-Gaussian of any frequency, Q, time and phase.

    `signals` has a row for each signal, and `weight` is 1 / S(f).
    """
    whitening = np.sqrt(weight / weight.max())
    whitened = signals * whitening
    norms = np.linalg.norm(whitened, axis=1, keepdims=True)
    whitened = (whitened / np.where(norms > 0, norms, 1)).astype(np.complex64)
    share = np.cumsum(np.sum(np.abs(whitened) ** 2, axis=0))
    low, high = frequencies[np.searchsorted(share, share[-1] * np.array([0.005, 0.995]))]

    # A coarse grid for all signals at once, then a fine one around each signal's best.
    best, best_centre, best_q = np.zeros((3, len(signals)))
    for q in np.geomspace(*Q_RANGE, _Q_STEPS):
        start = max(low * (1 - 1 / q), frequencies[1])
        steps = math.ceil(2 * q * math.log(high / start)) + 2
        centres = np.geomspace(start, high, steps)
        overlaps = _overlaps(frequencies, whitened, whitening, centres, q, oversampling=1.5)
        best_at_q = overlaps.max(axis=1)
        better = best_at_q > best
        best[better] = best_at_q[better]
        best_q[better] = q
        best_centre[better] = centres[overlaps.argmax(axis=1)][better]
    q_step = (Q_RANGE[1] / Q_RANGE[0]) ** (1 / (_Q_STEPS - 1))
    for row in np.flatnonzero(best):
        centres = best_centre[row] * np.exp(np.linspace(-0.3, 0.3, 7) / best_q[row])
        for q in np.clip(best_q[row] * q_step ** np.linspace(-0.5, 0.5, 5), *Q_RANGE):
            overlaps = _overlaps(
                frequencies, whitened[row : row + 1], whitening, centres, q, oversampling=6
            )
            best[row] = max(best[row], overlaps.max())
    return np.minimum(best, 1.0)


def _overlaps(
    frequencies: Floats,
    whitened: Complexes,
    whitening: Floats,
    centres: Floats,
    q: float,
    oversampling: float,
) -> Floats:
    """Overlap signals with sine-Gaussian templates of one Q, at the frequencies `centres`.

    The result has a row for each signal and a column for each template. It is maximised over time
    and phase.
    """
    step = frequencies[1]
    width = min(math.ceil(8 * centres.max() / q / step) + 2, len(frequencies))
    first = np.clip(np.rint(centres / step).astype(int) - width // 2, 0, len(frequencies) - width)
    window = first[:, None] + np.arange(width)
    detuning = q * (frequencies[window] / centres[:, None] - 1)
    templates = whitening[window] * np.exp(-0.5 * detuning**2)
    templates /= np.maximum(np.linalg.norm(templates, axis=1, keepdims=True), 1e-30)
    templates = np.where(templates > 1e-20, templates, 0).astype(np.float32)
    length = fft.next_fast_len(int(oversampling * width))
    overlaps = []
    for signal in whitened:
        at_each_time = np.abs(fft.fft(signal[window] * templates, length))
        overlaps.append(at_each_time.max(axis=1))
    return np.array(overlaps)
