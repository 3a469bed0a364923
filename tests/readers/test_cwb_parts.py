"""cWB's `chunk`, `bin` and `ifar` branches, in simulated files of its layout."""

import tomllib

import numpy as np
import pytest

import estlimits as el
import reading
from estlimits.config import load_config
from estlimits.loading.inputs import load_inputs
from pipeline_files import write_tree

YEAR = 31_557_600
START = {1: 1.1e9, 2: 1.2e9}
LIVE = {1: (600.0, 5900.0), 2: (400.0, 3900.0)}
# Each trigger's chunk, lag, bin, rho, and IFAR in years. The third is in no bin.
TRIGGERS = [
    (1, 0, "low", 9.0, 2.0),
    (1, 0, "high", 7.0, 0.5),
    (1, 0, "", 5.0, 0.0),
    (2, 0, "low", 8.0, 4.0),
    (1, 1, "low", 6.0, 0.1),
    (1, 1, "low", 6.5, 0.2),
    (1, 1, "high", 6.1, 0.1),
    (2, 1, "low", 6.2, 0.1),
    (2, 1, "high", 6.3, 0.1),
]
CLASSES = [{"name": name, "where": f"bin == {name}"} for name in ("low", "high")]


def slides(lags):
    return {
        "run": np.ones(len(lags), int),
        "lag": np.column_stack([0.0 * lags, lags, lags]),
        "slag": np.zeros((len(lags), 3)),
    }


def write_run(path, live_has_chunk=True):
    chunks, lags, bins, rho, ifar = map(np.array, zip(*TRIGGERS, strict=True))
    times = np.array([START[chunk] for chunk in chunks]) + 10 * np.arange(len(chunks))
    write_tree(
        path,
        "waveburst",
        **slides(lags),
        chunk=chunks,
        bin=bins,
        ifar=np.float32(ifar * YEAR),
        rho=np.column_stack([rho, rho]),
        time=np.column_stack([times, times + 100 * lags, 0 * times, 0 * times]),
    )
    starts = np.tile(np.repeat([*START.values()], 2)[:, None], 2)
    return write_tree(
        path,
        "liveTime",
        **slides(np.array([0, 1, 0, 1])),
        **({"chunk": [1, 1, 2, 2]} if live_has_chunk else {}),
        live=[*LIVE[1], *LIVE[2]],
        start=starts,
        stop=starts + 600,
    )


def write_simulation(path, mdc_has_chunk=True):
    """In each chunk four injections: found in "low", in "high" and in no bin, and one missed."""
    chunks = np.repeat([1, 2], 4)
    times = np.array([START[chunk] for chunk in chunks]) + 50 * np.arange(8)
    ones, found = np.ones(8, int), np.arange(8) % 4 < 3
    write_tree(
        path,
        "mdc",
        time=np.column_stack([times, times]),
        factor=1.0 * ones,
        type=ones,
        strain=np.tile([8e-22, 4e-22, 2e-22, 1e-22], 2),
        name=["SG153Q9"] * 8,
        **({"chunk": chunks} if mdc_has_chunk else {}),
    )
    return write_tree(
        path,
        "waveburst",
        time=np.tile(times[found, None], 4),
        factor=1.0 * ones[found],
        type=np.ones((6, 2), int),
        rho=np.tile(np.arange(10.0, 16)[:, None], 2),
        chunk=chunks[found],
        bin=["low", "high", ""] * 2,
        ifar=np.float32([10, 20, 0, 30, 40, 0]) * YEAR,
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cwb")
    return str(write_run(folder / "run.root")), str(write_simulation(folder / "sim.root"))


def config_of(files, ranking, **more):
    cuts = {chunk: {"where": f"chunk == {chunk}"} for chunk in START}
    sections = ["zerolag"] + ["background"] * ("statistic" in ranking)
    return {
        **{section: {"file": files[0], **ranking} for section in sections},
        "injections": [{"file": files[1], "distribution": "grid", **ranking}],
        "period": [
            {"name": f"K{chunk}", **dict.fromkeys(sections, cut), "injections": [cut]}
            for chunk, cut in cuts.items()
        ],
        "limit": {"seed": 1},
        **more,
    }


def test_chunks_are_periods_and_bins_are_classes(files):
    inputs = load_inputs(
        load_config(config_of(files, {"statistic": "rho[0]"}, **{"class": CLASSES}))
    )
    assert [
        (
            part.livetime.to_value("s"),
            part.background.livetime.to_value("s"),
            part.zerolag.statistic.tolist(),
            part.background.count,
        )
        for part in inputs.search.parts
    ] == [(*LIVE[1], [9], 2), (*LIVE[1], [7], 1), (*LIVE[2], [8], 1), (*LIVE[2], [], 1)]
    assert not {"unsure-class", "shared-file"} & {doubt.code for doubt in inputs.doubts}


@pytest.mark.parametrize("has_classes", [True, False])
def test_ifar_is_in_seconds_and_needs_a_class_for_each_bin(files, has_classes):
    config = config_of(files, {"ifar": "ifar"}, **({"class": CLASSES} if has_classes else {}))
    inputs = load_inputs(load_config(config))
    ifars = np.concatenate([part.zerolag.statistic for part in inputs.search.parts])
    assert sorted(ifars) == pytest.approx([0] * (not has_classes) + [0.5, 2, 4])
    assert ("no-trials-factor" in {doubt.code for doubt in inputs.doubts}) != has_classes


def test_a_chunks_injections_by_ifar_include_the_missed(files):
    campaign, _ = reading.campaign(files[1], ifar="ifar", where="chunk == 2")
    assert campaign.statistic == pytest.approx([30, 40, np.nan, np.nan], nan_ok=True)


def test_an_ifar_in_years_is_refused(files):
    with pytest.raises(el.InputError, match="is in s, but ifar_unit is yr"):
        reading.zerolag(files[0], ifar="ifar", ifar_unit="yr")


def test_a_cut_on_chunks_needs_their_livetimes_and_their_injections(files, tmp_path):
    keys = {"statistic": "rho[0]", "where": "chunk == 1"}
    run = write_run(tmp_path / "run.root", live_has_chunk=False)
    with pytest.raises(el.InputError, match="`liveTime` has no `chunk`"):
        reading.zerolag(run, **keys)
    assert reading.zerolag(run, livetime="600 s", **keys)[1].warnings == []
    with pytest.raises(el.InputError, match="`mdc` has no `chunk`"):
        reading.campaign(write_simulation(tmp_path / "sim.root", mdc_has_chunk=False), **keys)
    with pytest.raises(el.InputError, match="leaves no livetime"):
        reading.zerolag(files[0], statistic="rho[0]", where="chunk == 3")


def test_a_known_signal_leaves_a_slide_through_either_detector(files):
    section = {"file": files[0], "statistic": "rho[0]"}
    known = {"known": [START[1], START[1] + 140]}
    search = load_inputs(load_config({"background": section, "zerolag": section | known})).search
    assert sorted(search.zerolag.statistic) == [5, 7, 8]
    assert sorted(search.background.statistic) == [6.1, 6.2, 6.3, 6.5]


def test_inspect_offers_the_ifar_in_seconds(files, cli):
    out = cli("inspect", files[0]).out
    assert '# ifar_unit = "s"' in out
    assert set(tomllib.loads(out)) == {"background", "zerolag", "limit"}
