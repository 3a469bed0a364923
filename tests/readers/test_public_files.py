"""Every real file, against the counts and livetimes that came with it."""

import h5py
import numpy as np
import pytest

import estlimits as el
import reading
from estlimits.loading.side_files import SideFiles
from estlimits.simulation import NoiseCurve
from helpers import write_csv


def cwb_file(data, kind):
    return next((data / "cwb-root").glob(f"*_{kind}_*.root"))


@pytest.mark.parametrize(("name", "millions"), [("constrained", 2.1), ("unmodelled", 2.3)])
def test_binned_backgrounds(data, name, millions):
    background, _ = reading.background(
        data / "cwb-o1" / f"background_{name}.csv",
        statistic="eta_c",
        weight="count",
        livetime="2125740583574 s",
    )
    assert round(background.count / 1e6, 1) == millions


def test_the_gw150914_zerolag_and_the_simulated_injections(data):
    assert reading.zerolag(
        data / "cwb-o1" / "zerolag_gw150914.csv", statistic="eta_c", livetime="1357298 s"
    )[0].statistic.tolist() == [19.94]
    campaign, _ = reading.campaign(
        data / "cwb-o1" / "injections_simulated.csv.gz", statistic="eta_c"
    )
    assert np.unique(campaign.names, return_counts=True)[1].tolist() == [20_000] * 6


@pytest.mark.parametrize("keys", [{}, {"livetime": "3.2583e10 s"}])
def test_a_far_rho_curve(data, keys):
    background, account = reading.background(data / "cwb-o1" / "far_rho_imbh.txt", **keys)
    assert background.count == 129_211
    assert account.livetime == pytest.approx(3.2583e10, rel=1e-5)
    assert bool(account.warnings) == (not keys)
    # Events above 5.00 and not above 5.01 lie at 5.01; the last bin is from 8.52 to 8.53.
    assert background.rank([5.01, 5.011, 8.53, 8.531]).tolist() == [
        129_211,
        round(3.80125e-6 * 3.2583e10),
        1,
        0,
    ]


def test_a_far_rho_curve_with_the_wrong_livetime(data):
    assert (
        "whole events"
        in reading.background(data / "cwb-o1" / "far_rho_imbh.txt", livetime="700 yr")[1].warnings[
            0
        ]
    )


def test_a_cwb_background(data):
    background, account = reading.background(cwb_file(data, "BKG"), statistic="rho[0]")
    assert (background.count, account.livetime) == (1, 700 * 1400)
    zerolag, account = reading.zerolag(cwb_file(data, "BKG"), statistic="rho[0]")
    assert (len(zerolag), account.livetime) == (0, 1400)


@pytest.mark.parametrize(("kind", "injected", "found"), [("SGQ9", 14, 13), ("BNS", 4, 0)])
def test_cwb_campaigns_scaled_to_an_snr(data, search, kind, injected, found):
    campaign, _ = reading.campaign(cwb_file(data, kind), statistic="rho[0]")
    assert (len(campaign.statistic), np.isfinite(campaign.statistic).sum()) == (injected, found)
    with pytest.raises(el.InputError, match="scaled to a fixed SNR"):
        el.run(
            "limits.toml",
            overrides={
                "injections.file": str(cwb_file(data, kind)),
                "injections.statistic": "rho[0]",
            },
        )


def test_o3b_coincidences(data):
    path = data / "o3b-coincidences" / "triggers.csv"
    assert reading.background(path, where="lag != 0", livetime="32,066,950 s")[0].count == 17_315
    zerolag, account = reading.zerolag(path, where="lag == 0", livetime="32,066.95 s")
    assert (len(zerolag), account.livetime) == (18, 32_066.95)


def test_ligolw_tables(data, tmp_path):
    triggers = data / "ligolw" / "H1-LDAS_STRAIN-968654552-10.xml.gz"
    assert len(reading.zerolag(triggers, statistic="snr", livetime="10 s")[0]) == 2052
    write_csv(tmp_path / "found.csv", time=[968386484.03], stat=[10])
    campaign, account = reading.campaign(
        data / "ligolw" / "SG_LAL.xml",
        triggers={"file": str(tmp_path / "found.csv"), "window": "0.1 s"},
    )
    assert (len(campaign.amplitude), np.flatnonzero(np.isfinite(campaign.statistic)).tolist()) == (
        292,
        [0],
    )
    assert "292 different shapes" in account.warnings[0]


def test_the_mlgwsc_layout(data, tmp_path):
    path = data / "mlgwsc1" / "output_32000.hdf"
    assert reading.background(path, livetime="32000 s")[0].count == 10_610
    with h5py.File(path) as events:
        time, stat, window = (events[name][()] for name in ("time", "stat", "var"))
    injected = np.array([time[100] + window[100] / 2, time.min() - 100])
    with h5py.File(tmp_path / "injections.hdf", "w") as file:
        file["tc"], file["distance"] = injected, [100.0, 200.0]
    campaign, _ = reading.campaign(
        tmp_path / "injections.hdf",
        time="tc",
        distance="distance",
        distance_unit="Mpc",
        triggers={"file": str(path), "window_column": "var"},
    )
    assert np.array_equal(
        campaign.statistic,
        [stat[np.abs(time - injected[0]) <= window].max(), np.nan],
        equal_nan=True,
    )


def test_noise_curves(data):
    paths = sorted((data / "noise-curves").iterdir())
    assert len(paths) == 5
    for path in paths:
        frequencies, asd = SideFiles().noise_curve(str(path))
        assert np.array_equal(np.column_stack([frequencies, asd]), np.loadtxt(path))
        if path.name.startswith("O1"):
            assert np.median(asd / NoiseCurve.o1()(frequencies).clip(max=1)) == pytest.approx(
                1, abs=0.15
            )


def test_inspect_knows_every_file(data, cli):
    for path in data.glob("*/*"):
        if path.suffix != ".toml":
            outcome = cli("inspect", path)
            assert outcome.status == 0, outcome.err
            assert " rows" in outcome.out
