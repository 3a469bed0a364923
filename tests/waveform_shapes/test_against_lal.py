import astropy.units as u
import lal
import lalsimulation
import numpy as np
import pytest

import estlimits as el
import waveforms
from estlimits.simulation import antenna_patterns

STEP, HRSS = 1 / 16384, 3e-22


def assert_same(ours, plus, cross):
    times = float(plus.epoch) + STEP * np.arange(plus.data.length)
    scale = max(np.abs(plus.data.data).max(), np.abs(cross.data.data).max())
    for mine, theirs in ((ours.plus, plus), (ours.cross, cross)):
        on_their_times = np.interp(np.rint(times / STEP), np.rint(ours.times / STEP), mine, 0, 0)
        assert np.abs(on_their_times - theirs.data.data).max() < 1e-6 * scale
    assert ours.hrss / lalsimulation.MeasureHrss(plus, cross) == pytest.approx(1, rel=1e-6)
    assert ours.energy(3e20) == pytest.approx(
        lalsimulation.MeasureEoverRsquared(plus, cross) * 9e40, rel=1e-6
    )


@pytest.mark.parametrize(("frequency", "q"), [(153, 9), (235, 100), (849, 3), (70, 2)])
@pytest.mark.parametrize(
    ("eccentricity", "phase"), [(1, np.pi / 2), (1, 0), (0, np.pi / 2), (0.6, 0.8)]
)
def test_sine_gaussians(frequency, q, eccentricity, phase):
    shape = {1: {}, 0: {"polarisation": "circular"}}.get(
        eccentricity, {"polarisation": "elliptical", "eccentricity": eccentricity}
    )
    waveform = waveforms.SineGaussian(frequency, q, phase=phase, **shape)
    plus, cross = lalsimulation.SimBurstSineGaussian(q, frequency, HRSS, eccentricity, phase, STEP)
    assert_same(waveform.time_series(HRSS), plus, cross)
    # The narrow-band formula, with the rms frequency, gives back LAL's distance.
    energy = lalsimulation.MeasureEoverRsquared(plus, cross) * 9e40 * u.J
    distance = el.hrss_to_distance(HRSS, waveform.rms_frequency * u.Hz, energy=energy)
    assert distance.to_value(u.m) == pytest.approx(3e20, rel=1e-6)


@pytest.mark.parametrize("duration", [0.0005, 0.004])
def test_gaussians_in_both_conventions(duration):
    reference = lalsimulation.SimBurstGaussian(duration, HRSS, STEP)
    assert_same(waveforms.Gaussian(duration, convention="lal").time_series(HRSS), *reference)
    assert_same(
        waveforms.Gaussian(duration * 2**0.5, convention="cwb").time_series(HRSS), *reference
    )


def moments(series):
    """Of the ensemble's power: its centre and width in frequency, and its width in time."""
    spectra = [one.spectrum() for one in series]
    in_frequency = np.mean([s.power / s.hrss**2 for s in spectra], axis=0)
    in_time = np.mean([(s.plus**2 + s.cross**2) / s.hrss**2 for s in series], axis=0)
    centre = np.average(spectra[0].frequencies, weights=in_frequency)
    width = np.average((spectra[0].frequencies - centre) ** 2, weights=in_frequency) ** 0.5
    return centre, width, np.average(series[0].times ** 2, weights=in_time) ** 0.5


@pytest.mark.parametrize(("frequency", "bandwidth", "duration"), [(150, 100, 0.1), (300, 40, 0.03)])
def test_white_noise_ensembles(frequency, bandwidth, duration):
    generator, theirs = lal.gsl_rng("ranlux", 1), []
    for _ in range(400):
        plus, cross = lalsimulation.GenerateBandAndTimeLimitedWhiteNoiseBurst(
            duration, frequency, bandwidth, 0, 0, 1, 1 / 2048, generator
        )
        times = float(plus.epoch) + np.arange(plus.data.length) / 2048
        theirs.append(waveforms.TimeSeries(times, plus.data.data.copy(), cross.data.data.copy()))
    burst = waveforms.WhiteNoiseBurst(frequency, bandwidth, duration, convention="lal")
    ours = [burst.time_series(sample_rate=2048, rng=seed) for seed in range(400)]
    assert moments(ours) == pytest.approx(moments(theirs), rel=0.04)


def test_the_cwb_burst_is_flat_higher_and_twice_as_long():
    burst = waveforms.parse("WNB100_100_0d100")
    found = moments([burst.time_series(sample_rate=1024, rng=seed) for seed in range(200)])
    assert found == pytest.approx((150, 100 / 12**0.5, 0.1 / 2**0.5), rel=0.02)


@pytest.mark.parametrize("detector", ["H1", "L1", "V1", "K1"])
def test_antenna_patterns(detector):
    response = lal.cached_detector_by_prefix[detector].response
    for right_ascension, declination, angle, gmst in np.random.default_rng(0).uniform(
        [0, -1.57, 0, 0], [6.3, 1.57, 6.3, 6.3], (200, 4)
    ):
        expected = lal.ComputeDetAMResponse(response, right_ascension, declination, angle, gmst)
        assert antenna_patterns(
            detector, right_ascension - gmst, declination, angle
        ) == pytest.approx(tuple(expected), abs=1e-6)
