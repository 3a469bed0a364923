import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import waveforms as wf

numbers = st.integers(10, 20_000).map(lambda tenths: tenths / 10)
conventions = st.sampled_from(["cwb", "lal"])
polarisations = st.sampled_from(["linear", "circular", "elliptical"])
shapes = st.one_of(
    st.builds(
        wf.SineGaussian,
        numbers,
        numbers,
        polarisation=polarisations,
        phase=st.sampled_from([0, np.pi / 2, 0.25]),
    ),
    st.builds(
        wf.SineGaussian,
        numbers,
        numbers,
        polarisation=st.just("elliptical"),
        eccentricity=st.sampled_from([0, 0.35, 1]),
    ),
    st.builds(wf.WhiteNoiseBurst, numbers, numbers, numbers, convention=conventions),
    st.builds(wf.Gaussian, st.integers(1, 999).map(lambda n: n / 10_000), convention=conventions),
    st.builds(wf.Ringdown, numbers, numbers, polarisation=polarisations),
)


@given(shapes)
def test_a_name_gives_back_its_waveform(waveform):
    assert wf.parse(waveform.name) == waveform


@pytest.mark.parametrize(
    ("name", "frequency"),
    [
        ("SG153Q9", 153),
        ("SG235Q8d9", 235),
        ("SGE1304Q9", 1304),
        ("CGC70Q3", 70),
        ("WNB100_100_0d100", 150),
        ("WNB100_100_0d100_LAL", 100),
        ("GA2d5", None),
        ("GA4d0", None),
        ("RDC_1590_0d2", 1590),
    ],
)
def test_names_of_the_field(name, frequency):
    assert (wf.parse(name).central_frequency, wf.parse(name).name) == (frequency, name)


@pytest.mark.parametrize(
    ("spelt_out", "name"),
    [
        ("SGE_Q9_153Hz", "SGE153Q9"),
        ("SG_Q8.9_235Hz", "SG235Q8d9"),
        ("sgc_70hz_q3", "SGC70Q3"),
        ("SG_f849_Q100", "SG849Q100"),
        ("GA_2d5ms", "GA2d5"),
        ("WNB_100_100_0d100", "WNB100_100_0d100"),
    ],
)
def test_names_that_are_spelt_out(spelt_out, name):
    assert wf.parse(spelt_out) == wf.parse(name)


def test_the_convention_moves_a_bursts_centre():
    assert wf.parse("wnb100_100_0d100", convention="lal").central_frequency == 100


def test_labels():
    waveform = wf.parse("SG235Q8d9")
    assert (waveform.label, waveform.latex_label) == (
        "f0 = 235 Hz, Q = 8.9",
        "$f_0 = 235$~Hz, $Q = 8.9$",
    )


@pytest.mark.parametrize(
    "name",
    [
        "SG70Q2",
        "CG70Q2",
        "SGC849Q3",
        "GA2d5",
        "RD_200_0d01",
        "WNB40_100_0d100_LAL",
        "WNB100_100_0d020",
    ],
)
def test_spectra_hold_the_hrss_and_the_rms_frequency(name):
    waveform = wf.parse(name)
    rate, realisations = (1024, 4000) if waveform.is_random else (16384, 1)
    spectra = [waveform.spectrum(2e-22, sample_rate=rate, rng=seed) for seed in range(realisations)]
    assert spectra[0].hrss / 2e-22 == pytest.approx(1, rel=1e-9)
    tolerance = 0.01 if waveform.is_random or name.startswith("RD") else 1e-9
    assert np.mean([s.rms_frequency**2 for s in spectra]) ** 0.5 == pytest.approx(
        waveform.rms_frequency, rel=tolerance
    )


def test_a_gaussians_spectrum_is_real_and_has_its_closed_form():
    spectrum = wf.Gaussian(0.002, convention="lal").spectrum()
    expected = (2 * np.sqrt(np.pi) * 0.002) ** 0.5 * np.exp(
        -2 * (np.pi * 0.002 * spectrum.frequencies) ** 2
    )
    assert spectrum.plus == pytest.approx(expected, abs=1e-10)


def test_an_unevenly_tabulated_waveform(tmp_path):
    original = wf.parse("SGC200Q5")
    series = original.time_series(1e-20)
    rows = np.flatnonzero(np.random.default_rng(0).random(len(series.times)) < 0.6)
    np.savetxt(
        tmp_path / "model_1.txt",
        np.column_stack([series.times + 3, series.plus, series.cross])[rows],
        header="t h+ hx",
    )
    table = wf.Tabulated.from_file(tmp_path / "model_1.txt")
    assert (table.name, table.central_frequency, table.latex_label) == (
        "model_1",
        None,
        r"model\_1",
    )
    assert table.rms_frequency == pytest.approx(original.rms_frequency, rel=1e-4)
    assert table.spectrum(5.0).hrss == pytest.approx(5, rel=1e-6)


def test_a_table_that_ends_away_from_zero_gains_no_high_frequencies():
    times = np.linspace(-0.2, 0.2, 2000)
    spectrum = wf.Tabulated(times, 1 + np.tanh(times / 0.02)).spectrum()
    assert spectrum.power[spectrum.frequencies > 150].sum() < 1e-8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wf.parse("SG153Q0"), "Q must be a positive"),
        (lambda: wf.parse("WNB17b_3_4"), "not a waveform name"),
        (lambda: wf.parse("WNB100_10_0d010_LAL"), "time-bandwidth"),
        (lambda: wf.parse("SG3000Q3").time_series(sample_rate=4096), "Nyquist"),
        (lambda: wf.parse("SG1Q99999").time_series(), "samples"),
        (lambda: wf.Tabulated([0, 1, 1, 2], [0, 1, 2, 3]), "does not rise at row 3"),
    ],
)
def test_impossible_waveforms(make, message):
    with pytest.raises(wf.WaveformError, match=message):
        make()
