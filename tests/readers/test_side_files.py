"""Vetoes, known signals and galaxies in a whole run: what they mean, and whether advice works."""

import json
import tomllib
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import Planck15, z_at_value

import estlimits as el
from helpers import (
    HRSS_RANGE,
    codes,
    first_limit,
    log_uniform_hrss,
    noise,
    quick_run,
    recovered,
    write_csv,
)

START, SPAN = 1_300_000_000, 1_000_000
LOUD = START + 300_000
HRSS = log_uniform_hrss(2000)
INJECTIONS = {
    "file": "injections.csv",
    "waveform": "SG153Q9",
    "distribution": "log-uniform",
    "range": HRSS_RANGE,
}
LIGO_LW = """<?xml version='1.0' encoding='utf-8'?>
<LIGO_LW><Table Name="segment_definer:table">
<Column Name="segment_def_id" Type="int_8s"/><Column Name="ifos" Type="lstring"/>
<Column Name="name" Type="lstring"/><Column Name="version" Type="int_4s"/>
<Stream Name="segment_definer:table" Delimiter="," Type="Local">
{}
</Stream></Table><Table Name="segment:table">
<Column Name="segment_definer:segment_def_id" Type="int_8s"/>
<Column Name="start_time" Type="int_4s"/><Column Name="end_time" Type="int_4s"/>
<Stream Name="segment:table" Delimiter="," Type="Local">
{}
</Stream></Table></LIGO_LW>
"""


@pytest.fixture(autouse=True)
def files(here):
    write_csv("background.csv", stat=noise(3000))
    write_csv("zerolag.csv", time=[LOUD, START + 700_000], stat=[300, 9])
    write_csv("injections.csv", hrss=HRSS, stat=recovered(HRSS))
    Path("run.txt").write_text(f"{START} {START + SPAN}\n")


def written(text, name="list.txt"):
    Path(name).write_text(text)
    return name


def flags_file(*flags):
    """Write a LIGO_LW file. Each flag is a detector, a name, and perhaps a start and an end."""
    pytest.importorskip("igwn_ligolw")
    defined = [f'{n},"{flag[0]}","{flag[1]}",1' for n, flag in enumerate(flags)]
    rows = [f"{n},{START + f[2]},{START + f[3]}" for n, f in enumerate(flags) if len(f) > 2]
    return written(LIGO_LW.format(",\n".join(defined), ",\n".join(rows)), "flags.xml")


def significance(**keys):
    background = {"file": "background.csv", "livetime": "30 yr"}
    zerolag = {"file": "zerolag.csv", "segments": "run.txt"} | keys
    return el.run_tests({"background": background, "zerolag": zerolag})


def left(results):
    """The zero-lag's livetime and its number of events."""
    return pytest.approx(results.inputs[1].livetime), results.inputs[1].events


def said(results, code):
    [message] = [doubt.message for doubt in results.doubts if doubt.code == code]
    return message


@pytest.mark.parametrize(
    "text",
    [
        f"{LOUD - 10} {LOUD + 90} # wind\n{START} {START + 50}\n",
        f"{LOUD - 10} {LOUD + 90} wind\n{START} {START + 50}\n",
        f"# s s\n{LOUD - 10} {LOUD + 90}\n{START} {START + 50}\n",
        f"[[{LOUD - 10}, {LOUD + 90}], [{START}, {START + 50}]]",
        f"{LOUD - 10} {LOUD + 90}\n{START + SPAN - 50} 0\n",
        f"start,end,reason\n{LOUD - 10},{LOUD + 90},wind\n{START},{START + 50},a plane\n",
    ],
)
def test_vetoes_as_people_write_them(text):
    results = significance(vetoes=written(text))
    assert left(results) == (SPAN - 150, 1)
    assert not codes(results) & {"unclear-segments", "skipped-line"}
    assert (results.side_files[1].section, results.side_files[1].rows) == ("vetoes", 2)


def test_a_segment_may_be_endless_if_another_list_bounds_it():
    endless = written(f"-inf {START + 100}\n{START + 300} inf\n")
    assert left(significance(segments=[endless, "run.txt"])) == (SPAN - 200, 2)
    vetoes = written(f"-inf {START}\n{START + SPAN} inf\n", "vetoes.txt")
    assert left(significance(segments=endless, vetoes=vetoes)) == (SPAN - 200, 2)


@pytest.mark.parametrize("keys", [{}, {"livetime": "1 day"}])
@pytest.mark.parametrize(("row", "edge"), [(f"{START} inf", "an end"), (f"-inf {LOUD}", "a start")])
def test_analysed_time_that_stays_endless_is_refused(row, edge, keys):
    with pytest.raises(el.InputError, match=f"analysed time must have {edge}"):
        significance(segments=written(f"{row}\n"), **keys)


def test_a_line_that_is_left_out_of_a_side_file_is_told():
    results = significance(
        vetoes=written(f"{LOUD} later\n{START} {START + 50}\n{START} {START + 9}\n")
    )
    assert "line 1" in said(results, "skipped-line")


def test_a_flag_that_is_defined_twice_keeps_all_its_segments():
    results = significance(
        vetoes=flags_file(("H1", "VETO", 0, 100), ("H1", "VETO", 500, 600), ("L1", "VETO", 50, 150))
    )
    assert left(results) == (SPAN - 250, 2)
    assert "unclear-segments" not in codes(results)


def test_a_detector_that_was_never_on_is_not_passed_over():
    name = flags_file(("H1", "READY", 0, SPAN), ("L1", "READY"))
    with pytest.raises(el.InputError, match=r"L1:READY:1 has no segments.*`flag`"):
        significance(segments=name)
    assert left(significance(segments={"file": name, "flag": "H1:READY"})) == (SPAN, 2)


def test_several_flags_are_named_and_can_be_chosen():
    name = flags_file(("H1", "CAT_2", 0, 100), ("H1", "CAT_4", 0, 400_000))
    results = significance(vetoes=name)
    assert left(results) == (SPAN - 400_000, 1)
    message = said(results, "unclear-segments")
    assert "CAT_2, CAT_4" in message
    chosen = significance(**tomllib.loads(message.partition("as in ")[2]))
    assert left(chosen) == (SPAN - 100, 2)
    assert "unclear-segments" not in codes(chosen)
    with pytest.raises(el.InputError, match=r"no flag 'CAT_3'.*H1:CAT_2"):
        significance(vetoes={"file": name, "flag": "CAT_3"})


def test_the_advice_on_a_column_that_may_pick_segments_works():
    name = written(
        f"start,end,state\n{START},{LOUD + 5},science\n{LOUD + 5},{START + SPAN},tests\n"
    )
    advice = said(significance(segments=name), "unclear-segments").partition("as in ")[2]
    results = significance(**tomllib.loads(advice))
    assert left(results) == (300_005, 1)
    assert "unclear-segments" not in codes(results)


@pytest.mark.parametrize(
    "text",
    [f"{LOUD + 0.5} 1.0 0.25\n", f"{LOUD + 0.5} 1.0\n", f"centre half_width\n{LOUD + 0.5} 1\n"],
)
def test_gates_are_refused_with_advice_that_works(text):
    with pytest.raises(el.InputError, match=r'set format = "gates".*vetoes = \{ file = "list.txt"'):
        significance(vetoes=written(text))
    assert left(significance(vetoes={"file": "list.txt", "format": "gates"})) == (SPAN - 2, 1)


def test_the_advice_on_starts_and_durations_works():
    with pytest.raises(el.InputError, match=r'set columns = \["start", "duration"\]'):
        significance(vetoes=written(f"{LOUD - 1} 30\n"))
    keys = {"file": "list.txt", "columns": ["start", "duration"]}
    assert left(significance(vetoes=keys)) == (SPAN - 30, 1)


def test_columns_rename_those_of_any_format():
    pd.DataFrame({"a": [7.5], "b": [LOUD + 9.0], "c": [LOUD - 1.0]}).to_parquet("list.parquet")
    with pytest.raises(el.InputError, match="list a name for each in `columns`"):
        significance(vetoes="list.parquet")
    keys = {"file": "list.parquet", "columns": ["unused", "end", "start"]}
    assert left(significance(vetoes=keys)) == (SPAN - 10, 1)


def test_a_key_can_be_set_on_a_file_that_was_only_named():
    config = {
        "background": {"file": "background.csv", "livetime": "30 yr"},
        "zerolag": {"file": "zerolag.csv", "segments": "run.txt", "vetoes": written(f"{LOUD} 1\n")},
    }
    assert left(el.run_tests(config, overrides={"zerolag.vetoes.format": "gates"})) == (SPAN - 2, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{LOUD + 315_964_700} {LOUD + 315_964_900}\n", "Unix times"),
        ("1000000000 1000000100\n", "GPS times of this search"),
        ("start end\n", "No rows"),
        ("[]", "No rows"),
    ],
)
def test_vetoes_that_veto_nothing_say_so(text, cause):
    assert cause in said(significance(vetoes=written(text)), "unclear-segments")


def test_events_that_vetoes_cannot_reach_say_so():
    vetoes = written(f"{LOUD - 1} {LOUD + 1}\n")
    write_csv("zerolag.csv", when=[LOUD], stat=[300])
    assert "`time`" in said(significance(vetoes=vetoes), "uneven-vetoes")
    assert left(significance(vetoes=vetoes, time="when")) == (SPAN - 2, 0)
    write_csv("zerolag.csv", time=[LOUD + 315_964_782], stat=[300])
    assert "clock" in said(significance(vetoes=vetoes), "uneven-vetoes")


@pytest.mark.parametrize("time", [{"segments": "run.txt"}, {"segments": None, "livetime": "1e6 s"}])
def test_known_signals_that_all_lie_elsewhere_say_so(time):
    results = significance(known=written(f"{LOUD + 315_964_782}\n"), **time)
    assert "outside the analysed time" in said(results, "known-unmatched")
    assert "known-unmatched" not in codes(significance(known=written(f"{LOUD}\n1e9\n"), **time))


def test_injections_that_cannot_be_cut_by_time_say_so():
    times = START + SPAN * np.random.default_rng(0).random(len(HRSS))
    statistic = np.where(times < START + 200_000, np.nan, recovered(HRSS))
    zerolag = {"segments": "run.txt", "vetoes": written(f"{START} {START + 200_000}\n")}

    def run(column, **keys):
        write_csv("injections.csv", hrss=HRSS, stat=statistic, **{column: times})
        return quick_run(zerolag=zerolag, injections=[INJECTIONS | keys])

    right = run("time")
    assert "`time`" in said(run("when"), "injection-time")
    for results in (run("injection_time"), run("when", time="when")):
        assert first_limit(results) == first_limit(right)
        assert "injection-time" not in codes(results)


@pytest.mark.parametrize(
    "content",
    [
        {"events": {"GW1-v2": {"commonName": "GW1", "GPS": LOUD, "mass": None}}},
        {
            "next": None,
            "results": [{"name": "GW1", "gps": LOUD, "detectors": ["H1"], "version": 2}],
        },
    ],
)
def test_both_versions_of_gwoscs_list(content):
    results = significance(known=written(json.dumps(content), "events.json"))
    assert [event.known for event in results.loudest_events] == ["GW1", None]


def test_one_page_of_gwoscs_list_says_so():
    content = {
        "next": "https://gwosc.org/api/v2/?page=2",
        "results": [{"name": "GW1", "gps": LOUD}],
    }
    assert "one page" in said(significance(known=written(json.dumps(content))), "skipped-line")


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_names_that_cannot_be_read_do_not_stop_a_run():
    names = pd.Series(["GW1"], dtype=object)
    pd.DataFrame({"name": names, "gps": [float(LOUD)]}).to_hdf("known.hdf", key="events")
    assert left(significance(known="known.hdf"))[1] == 1


def limit_on(**distance):
    population = {"name": "galaxies", "energy": "1e-3 Msun", "distance": distance}
    return quick_run(
        injections=[INJECTIONS], population=[population], limit={"cosmology": "Planck15"}
    )


def rate_of(**distance):
    return limit_on(**distance).populations[0].rate


REDSHIFTS = np.array([0.001, 0.004, 0.006, 0.02])
LUMINOSITY = Planck15.luminosity_distance(REDSHIFTS)


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        ({"redshift": REDSHIFTS}, {"unit": "Mpc"}),
        ({"z": REDSHIFTS, "ra": [1, 2, 3, 4]}, {}),
        ({"x": REDSHIFTS, "y": [1, 2, 3, 4]}, {"redshift": "x"}),
        ({"distance_modulus": Planck15.distmod(REDSHIFTS).value}, {}),
        ({"comoving_distance": Planck15.comoving_distance(REDSHIFTS).value}, {"unit": "Mpc"}),
        ({"z": REDSHIFTS * 9, "d_L [kpc]": LUMINOSITY.to_value(u.kpc)}, {}),
    ],
)
def test_a_name_that_says_another_measure_of_distance_is_believed(columns, keys):
    write_csv("right.csv", distance=LUMINOSITY.value)
    write_csv("galaxies.csv", name=list("ABCD"), **columns)
    right = rate_of(file="right.csv", unit="Mpc")
    assert rate_of(file="galaxies.csv", **keys) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "message"),
    [("log_distance", "logarithm"), ("cz", "cannot tell"), ("dist [km/s]", "is in km / s")],
)
def test_a_column_that_is_no_distance_is_refused(name, message):
    write_csv("galaxies.csv", **{name: [1.5, 2.5]})
    with pytest.raises(el.InputError, match=message):
        rate_of(file="galaxies.csv", unit="Mpc")


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("DM", {}, "distance modulus"),
        ("DM", {"column": "DM"}, "distance modulus"),
        ("z_best", {"column": "z_best"}, "redshift"),
    ],
)
def test_a_length_that_is_named_like_a_modulus_or_a_redshift_is_refused(name, keys, cause):
    write_csv("right.csv", distance=[3, 20, 70])
    write_csv("galaxies.csv", **{name: [3, 20, 70]})
    with pytest.raises(el.InputError, match=f'holds a {cause}, but `unit`.*column = "distance"'):
        rate_of(file="galaxies.csv", unit="Mpc", **keys)
    renamed = rate_of(file="galaxies.csv", unit="Mpc", columns=["distance"], column="distance")
    assert renamed == rate_of(file="right.csv", unit="Mpc")


def test_the_advice_on_a_true_modulus_or_redshift_with_a_unit_works():
    write_csv("right.csv", distance=LUMINOSITY.value)
    write_csv("g.csv", DM=Planck15.distmod(REDSHIFTS).value, z_cmb=REDSHIFTS, z=REDSHIFTS)
    right = pytest.approx(rate_of(file="right.csv", unit="Mpc"), rel=1e-5)
    with pytest.raises(el.InputError, match="leave out `unit`"):
        rate_of(file="g.csv", column="DM", unit="Mpc")
    assert rate_of(file="g.csv", column="DM") == right
    with pytest.raises(el.InputError, match='set redshift = "z_cmb"'):
        rate_of(file="g.csv", column="z_cmb", unit="Mpc")
    assert rate_of(file="g.csv", redshift="z_cmb") == right
    assert rate_of(file="g.csv", column="z", unit="Mpc") == right


def test_weights_that_are_logarithms():
    logs = np.linspace(7, 11, 40)
    write_csv(
        "g.csv", distance=np.linspace(1, 40, 40), logmass=logs, mass=10**logs, stellar_mass=logs
    )
    keys = {"file": "g.csv", "unit": "Mpc"}
    with pytest.raises(el.InputError, match="name it as `log10_weight`"):
        rate_of(**keys, weight="logmass")
    assert "`log10_weight`" in said(limit_on(**keys, weight="stellar_mass"), "implausible-unit")
    assert rate_of(**keys, log10_weight="logmass") == pytest.approx(rate_of(**keys, weight="mass"))


def test_the_advice_on_a_galaxy_with_no_distance_and_on_unused_shares_works():
    write_csv("right.csv", distance=[3, 20])
    write_csv("galaxies.csv", distance=[3, -99, 20], probability=[1, 2, 3])
    keys = {"file": "galaxies.csv", "unit": "Mpc"}
    with pytest.raises(el.InputError, match='call it "unused" in `columns`'):
        rate_of(**keys)
    keys["columns"] = ["distance", "unused"]
    with pytest.raises(el.InputError, match=r'line 3: .* set where = "distance > 0"'):
        rate_of(**keys)
    assert rate_of(**keys, where="distance > 0") == rate_of(file="right.csv", unit="Mpc")


def test_injections_in_comoving_distance_are_converted():
    comoving = 4000 * ((np.arange(300) + 0.5) / 300) ** (1 / 3)
    redshift = z_at_value(Planck15.comoving_distance, np.append(comoving, 4000) * u.Mpc).value
    statistic = np.where(comoving < 2500, 4e4 / comoving, np.nan)
    write_csv("injections.csv", comoving_distance=comoving, z=redshift[:-1], stat=statistic)

    def limit(**keys):
        block = {"file": "injections.csv", "waveform": "BBH"} | keys
        return first_limit(quick_run(injections=[block], limit={"cosmology": "Planck15"}))

    right = limit(redshift="z", distribution="uniform-comoving-volume", range=[0, redshift[-1]])
    keys = {"distance": "comoving_distance", "distance_unit": "Mpc", "range": [0, 4000]}
    assert limit(**keys, distribution="uniform-volume") == pytest.approx(right, rel=1e-4)
    with pytest.raises(el.InputError, match="holds comoving ones"):
        limit(**keys, distribution="uniform-distance")
    with pytest.raises(el.InputError, match="name it as `redshift`"):
        limit(distance="z", distance_unit="Mpc", distribution="uniform-volume")


def test_a_logarithm_is_never_taken_for_a_weight_or_a_rate():
    write_csv("events.csv", stat=[8, 9], log_weight=[1, 2], ifar=[1, 2], log10_far=[1, 2])
    zerolag = {"file": "events.csv", "livetime": "1 yr"}
    with pytest.raises(el.InputError, match="logarithm"):
        el.run_tests({"background": zerolag | {"weight": "log_weight"}, "zerolag": zerolag})
    for column, meaning in (("log10_far", "logarithm"), ("ifar", "inverse false-alarm rate")):
        with pytest.raises(el.InputError, match=f"holds the {meaning}"):
            el.run_tests({"zerolag": zerolag | {"far": column, "far_unit": "1/yr"}})


def test_a_waveform_from_two_directions_is_refused_with_advice_that_works():
    times = np.arange(400) / 8192
    strain = 1e-21 * np.sin(2 * np.pi * 400 * times) * np.hanning(400)
    write_csv("both.csv", time=times, hplus_eq=strain, hplus_pol=3 * strain)
    write_csv("one.csv", time=times, hplus=strain)

    def limit(table):
        block = INJECTIONS | {"waveform_file": table, "waveform_distance": "10 kpc"}
        return first_limit(quick_run(injections=[block]))

    with pytest.raises(el.InputError, match=r'two directions.*"unused"'):
        limit("both.csv")
    assert limit({"file": "both.csv", "columns": ["time", "hplus", "unused"]}) == limit("one.csv")


def test_a_config_with_tables_for_its_files_resolves_and_runs_again():
    vetoes = {"file": written(f"{LOUD} 1 0.5\n"), "format": "gates"}
    zerolag = {"file": "zerolag.csv", "livetime": {"file": "run.txt"}, "vetoes": [vetoes]}
    results = quick_run(zerolag=zerolag, injections=[INJECTIONS])
    el.save(results, "out", report=False)
    again = el.run("out/resolved.toml")
    assert first_limit(again) == first_limit(results)
    assert [flow.rows for flow in el.load("out").side_files] == [1, 1]


def test_max_redshift_bounds_a_population():
    def limit(**keys):
        population = {"name": "far", "cosmology": "Planck15", "energy": "1 Msun"} | keys
        return quick_run(injections=[INJECTIONS], population=[population]).populations[0]

    near = limit(max_redshift=0.02)
    assert near.rate > 10 * limit().rate
    assert any("max_redshift" in doubt.message for doubt in near.doubts)
    with pytest.raises(el.InputError, match="needs a cosmology"):
        limit(max_redshift=1, cosmology="euclidean")
