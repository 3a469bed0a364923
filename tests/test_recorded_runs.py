"""A config that was right in the last release gives the same numbers, from the same seed."""

import dataclasses
import json
import re

import astropy.units as u
import pytest

import estlimits as el
import recorded_runs
from helpers import PER_GPC3_YR, ROOT

RECORDED = json.loads((ROOT / "tests/formats/v2/recorded.json").read_text())
LEVEL = re.compile(r"\.(hrss|distance)_\d0$")
FROM_THE_CURVE = re.compile(r"\.(curve\.|exclusion|energy_50$)")


@pytest.mark.parametrize("name", RECORDED)
def test_the_numbers_are_as_recorded(name, tmp_path):
    today = recorded_runs.numbers_of(*recorded_runs.configs(tmp_path)[name], tmp_path / "out")
    # A grid's map is fitted in single precision, whose last digits differ between processors.
    slack = 1e-4 if name == "grid" else 1e-8
    for key, recorded in RECORDED[name].items():
        if FROM_THE_CURVE.search(key):
            continue
        if level := LEVEL.search(key):
            # The fitted curve moves a level by no more than chance does.
            assert today[key] == pytest.approx(recorded, abs=3 * today[f"{key}_error"]), level
        else:
            assert today.get(key) == pytest.approx(recorded, rel=slack, abs=0), key


def quantities(record):
    values = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return {name: value for name, value in values.items() if isinstance(value, u.Quantity)}


@pytest.fixture(scope="module")
def observed():
    """An observed limit of two periods has every field."""
    keys = recorded_runs.QUICK | {
        "limit.kind": "observed",
        "limit.tests": "est",
        "injections.waveform": "SGC153Q9",
    }
    return lambda **more: el.run(
        recorded_runs.PARTS, overrides=keys | {f"limit.{k}": v for k, v in more.items()}
    )


def test_a_calibration_error_reaches_every_rate_density_and_nothing_else(observed):
    plain, loosened = (observed(calibration_error=error).limits[0] for error in (0, 0.1))
    assert {"period_limits", "classical_limit", "expected", "background_range"} <= set(
        quantities(plain)
    )
    for before, after in ((plain, loosened), (plain.trace, loosened.trace)):
        for name, value in quantities(before).items():
            factor = 1.1**3 if value.unit.is_equivalent(PER_GPC3_YR) else 1
            assert u.allclose(getattr(after, name), factor * value, 1e-12, equal_nan=True), name


@pytest.mark.parametrize(("cosmology", "slack"), [("euclidean", 1e-8), ("Planck15", 2e-3)])
def test_a_change_of_energy_reaches_every_field_as_a_new_run_does(observed, cosmology, slack):
    first, second = (
        observed(energy=own, cosmology=cosmology, solver="exact", weights="given")
        for own in ("1 Msun", "0.1 Msun")
    )
    moved = first.at_energy("0.1 Msun")
    for ours, right in (
        (moved.limits[0], second.limits[0]),
        (moved.waveforms[0].sensitivity, second.waveforms[0].sensitivity),
    ):
        for name, value in quantities(right).items():
            # The scatter between backgrounds is only scaled with the limit.
            is_rough = cosmology != "euclidean" and name.startswith("background_")
            assert u.allclose(
                getattr(ours, name), value, 0.1 if is_rough else slack, equal_nan=True
            ), name
