"""A waveform's table, in the forms that simulators publish."""

import astropy.units as u
import numpy as np
import pytest

import estlimits as el
import waveforms
from helpers import codes, first_limit, log_uniform_hrss, quick_run, recovered, write_csv
from reading import waveform

TIMES = np.arange(800) / 8192
PLUS = 1e-21 * np.exp(-(((TIMES - 0.05) / 0.012) ** 2)) * np.sin(2 * np.pi * 600 * TIMES)
# A sine-Gaussian's mean square frequency is f₀² + 1 / (2π τ)².
FREQUENCY = pytest.approx(np.hypot(600, 1 / (2 * np.pi * 0.012)), rel=1e-3)
HRSS = log_uniform_hrss(1000)
RESTARTED = np.r_[0:420, 390:800]


@pytest.mark.parametrize(
    "columns",
    [
        {"time": TIMES, "hplus": PLUS},
        {"h+": PLUS, "hx": PLUS / 2, "t[ms]": TIMES * 1e3},
        {"time_ms": TIMES * 1e3, "strain": PLUS},
        {"": np.arange(800), "time": TIMES, "hplus": PLUS},
        {"time": TIMES, "density": 1e14 + TIMES, "h_plus": PLUS, "h_cross": PLUS},
        {"time": TIMES[::-1], "hplus": PLUS[::-1]},
        {"Zeit": TIMES[::-1], "Dehnung": PLUS[::-1]},
        {"time": TIMES.round(4), "hplus": PLUS},
        {"time": [f"{time:.3g}" for time in TIMES], "hplus": PLUS},
        {"time": TIMES, "hplus_eq": PLUS, "hcross_eq": PLUS / 2},
        {"Dehnung": PLUS, "Zeit": TIMES},
        {"time": TIMES[RESTARTED], "hplus": PLUS[RESTARTED]},
        {
            "time": np.insert(TIMES, 400, TIMES[400] - 1e-8),
            "h": np.insert(PLUS, 400, PLUS[400] * 1.1),
        },
    ],
)
def test_every_form_gives_the_waveforms_frequency(tmp_path, columns):
    path = write_csv(tmp_path / "wave.csv", **columns)
    assert waveform(path).rms_frequency == FREQUENCY
    assert waveforms.Tabulated.from_file(path).rms_frequency == FREQUENCY


@pytest.mark.parametrize(
    ("columns", "keys", "refusal"),
    [
        ([PLUS], {"sample_rate": 8192 * u.Hz}, None),
        ([PLUS, PLUS / 3], {"sample_rate": 8192 * u.Hz}, None),
        ([TIMES * 1e3, PLUS], {"time_unit": "ms"}, None),
        ([np.arange(800), TIMES, PLUS], {}, None),
        ([TIMES.round(4), PLUS], {"sample_rate": 8192 * u.Hz}, None),
        ([PLUS], {}, "sample_rate"),
        ([TIMES, PLUS], {"sample_rate": 4096 * u.Hz}, "but sample_rate is"),
        ([TIMES, PLUS, 1e14 * (1 + TIMES)], {}, r"not h\+ and h×"),
    ],
)
def test_a_table_with_no_header(tmp_path, columns, keys, refusal):
    np.savetxt(path := tmp_path / "wave.txt", np.transpose(columns))
    if refusal is None:
        assert waveform(path, **keys).rms_frequency == FREQUENCY
    else:
        with pytest.raises(el.InputError, match=refusal):
            waveform(path, **keys)


def test_a_named_column_that_is_no_strain_is_not_taken_for_one(tmp_path):
    path = write_csv(tmp_path / "wave.csv", time=TIMES, hplus=PLUS, density=PLUS)
    with pytest.raises(el.InputError, match="cannot tell which"):
        waveform(path)


def test_published_supernovae(samples):
    """They jump a little at each restart, so two ways to interpolate differ by a few per cent."""
    for name in ("11", "12.25"):
        path = samples / "waveforms" / f"{name}_strains_x.txt"
        times, *strains = np.loadtxt(path).T
        even = np.arange(times[0], times[-1], 1e-3)
        strains = np.array([np.interp(even, times, own) for own in strains])
        expected = np.sqrt(np.sum(np.diff(strains) ** 2) / np.sum(strains**2)) / 1e-3 / (2 * np.pi)
        assert waveform(path).rms_frequency == pytest.approx(expected, rel=0.05)
    path = samples / "waveforms" / "processed_signal_s15a3o15_ls-plus.txt"
    assert 100 < waveform(path, sample_rate="16384 Hz").rms_frequency < 1000


def run_with(*tables, **keys):
    write_csv("in.csv", hrss=HRSS, stat=recovered(HRSS))
    block = {"file": "in.csv", "distribution": "log-uniform", **keys}
    return quick_run(injections=[block | {"waveform_file": table} for table in tables])


def test_names_keep_their_dots(here):
    for name in ("m12.25.txt", "m12.5.3d.txt.gz"):
        np.savetxt(name, np.transpose([TIMES, PLUS]))
    assert [own.name for own in run_with("m12.25.txt", "m12.5.3d.txt.gz").waveforms] == [
        "m12.25",
        "m12.5.3d",
    ]


def test_memory_and_unsaid_milliseconds_are_named(here):
    times = np.arange(8192) / 8192
    memory = 4e-22 * (1 + np.tanh((times - 0.5) / 0.1))
    np.savetxt("memory.txt", np.transpose([times, np.append(PLUS, np.zeros(8192 - 800)) + memory]))
    [doubt] = [d for d in run_with("memory.txt").doubts if d.code == "broad-spectrum"]
    assert 'set frequency = "600 Hz"' in doubt.message
    np.savetxt("ms.txt", np.transpose([TIMES * 1e3, PLUS]))
    unsaid, said = run_with("ms.txt"), run_with("ms.txt", time_unit="ms")
    assert codes(unsaid) - codes(said) >= {"implausible-unit"}
    assert not codes(said) & {"implausible-unit", "broad-spectrum"}
    assert first_limit(said) == pytest.approx(1e9 * first_limit(unsaid))


def test_cwb_names_lals_waveforms_with_a_prefix():
    assert waveforms.parse("LAL_SGE235Q9") == waveforms.parse("SGE235Q9")
    assert waveforms.parse("LAL_WNB100_100_0d100").central_frequency == 100
