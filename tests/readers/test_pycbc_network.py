"""A whole network's limit, from COMBINED-STATMAP.hdf and COMBINED-HDFINJFIND-DIST.hdf.

PyCBC wrote both from simulated triggers.
"""

import pytest

import estlimits as el
import reading
from estlimits.config import load_config
from estlimits.loading.inputs import load_inputs

# 2.303 / VT in Gpc⁻³ yr⁻¹, counted from PyCBC's own `ifar_exc` at a FAP of 0.01.
REFERENCE = 2.043e5


@pytest.fixture
def config(samples):
    statmap = str(samples / "pycbc" / "COMBINED-STATMAP.hdf")
    return {
        "background": {"file": statmap},
        "zerolag": {"file": statmap},
        "injections": [
            {
                "file": str(samples / "pycbc" / "COMBINED-HDFINJFIND-DIST.hdf"),
                "distribution": "uniform-distance",
                "range": [5, 300],
            }
        ],
        "limit": {"tests": ["let"], "fap_threshold": 0.01, "seed": 1},
    }


@pytest.mark.parametrize("form", ["plain", "ifar", "ifar_exc", "no zero-lag events"])
def test_the_networks_limit(config, form):
    if form.startswith("ifar"):
        del config["background"]
        config["zerolag"]["ifar"] = form
    elif form != "plain":
        config["zerolag"] = {"livetime": "50000 s"}
    results = el.run(config)
    limit = results.limits[0].rate_density.to_value("Gpc-3 yr-1")
    assert limit == pytest.approx(REFERENCE, rel=0.02)
    codes = {doubt.code for doubt in results.doubts}
    assert ("different-statistics" in codes) == (form == "ifar")


def test_the_network_covers_the_time_of_every_combination(config):
    zerolag, account = reading.zerolag(config["zerolag"]["file"], ifar="ifar")
    assert (len(zerolag), account.livetime, account.state.segments.duration) == (34, 50_000, 50_000)
    assert zerolag.statistic.max() == pytest.approx(16.9003)


def test_one_combinations_injections_do_not_fit_the_network(config):
    block = config["injections"][0]
    block["file"] = block["file"].replace("COMBINED", "H1L1")
    with pytest.raises(el.InputError, match="from the detectors H1 L1, but"):
        load_inputs(load_config(config))


@pytest.mark.parametrize("keys", [{"statistic": "stat"}, {"where": "stat > 5"}])
def test_a_ranking_of_ones_own_needs_a_combination(config, keys):
    config["background"] |= keys
    with pytest.raises(el.InputError, match="set `combination` to one of"):
        load_inputs(load_config(config))
