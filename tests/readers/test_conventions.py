"""Masks, fill values and layouts that belong to a file format."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import estlimits as el
import reading

HRSS = [1e-22, 2e-22, 3e-22]


def assert_second_is_missed(path, **keys):
    campaign = reading.campaign(path, **keys)[0]
    assert np.array_equal(campaign.statistic, [8, np.nan, 10], equal_nan=True)
    assert campaign.amplitude.tolist() == HRSS


@pytest.mark.parametrize("suffix", ["h5", "fits", "parquet", "ecsv"])
@pytest.mark.parametrize("method", ["data_mask", "null_value"])
@pytest.mark.parametrize("dtype", [float, int])
def test_astropy_masks(tmp_path, suffix, method, dtype):
    table = Table({"hrss": HRSS, "stat": MaskedColumn([8, 9, 10], mask=[0, 1, 0], dtype=dtype)})
    keys = {"path": "inj", "serialize_meta": True} if suffix == "h5" else {}
    if suffix in ("fits", "ecsv"):
        keys["serialize_method"] = method
    if suffix == "parquet":
        pytest.importorskip("pyarrow")
    table.write(tmp_path / f"inj.{suffix}", **keys)
    assert_second_is_missed(tmp_path / f"inj.{suffix}")


@pytest.mark.parametrize(
    ("stored", "attributes", "fill"),
    [
        (np.float32([8, 1e20, 10]), {"_FillValue": 1e20}, None),
        ([8, 999999, 10], {"missing_value": [-1, 999999]}, None),
        ([8, -999, 10], {}, -999),
        ([8, 99, 10], {"valid_range": [0, 50]}, None),
        (np.int16([6, -1, 10]), {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 5}, None),
    ],
)
def test_hdf5_fills_and_packing(tmp_path, stored, attributes, fill):
    with h5py.File(tmp_path / "inj.h5", "w") as file:
        file["hrss"] = HRSS
        file.create_dataset("stat", data=stored, fillvalue=fill).attrs.update(attributes)
    assert_second_is_missed(tmp_path / "inj.h5")


def test_a_fits_null_is_the_value_before_scaling(tmp_path):
    stat = fits.Column("stat", "J", null=99, array=[16, 99, 20])
    fits.BinTableHDU.from_columns([fits.Column("hrss", "D", array=HRSS), stat]).writeto(
        tmp_path / "inj.fits"
    )
    fits.setval(tmp_path / "inj.fits", "TSCAL2", value=0.5, ext=1)
    assert_second_is_missed(tmp_path / "inj.fits")


def test_a_null_in_a_fits_ascii_table(tmp_path):
    stat = fits.Column("stat", "I5", null="99", array=[8, 99, 10])
    fits.TableHDU.from_columns([fits.Column("hrss", "D25.17", array=HRSS), stat]).writeto(
        tmp_path / "inj.fits"
    )
    assert_second_is_missed(tmp_path / "inj.fits")


@pytest.mark.parametrize("extra", [{"stat.mask": [False, True, False]}, {"fill_value": 1e20}])
def test_npz_masks(tmp_path, extra):
    np.savez(tmp_path / "inj.npz", hrss=HRSS, stat=[8, 1e20, 10], **extra)
    assert_second_is_missed(tmp_path / "inj.npz")


@pytest.mark.parametrize(
    "keys", [{"format": "fixed"}, {"format": "table"}, {"format": "table", "data_columns": True}]
)
def test_pandas_stores(tmp_path, keys):
    pd = pytest.importorskip("pandas")
    pytest.importorskip("tables")
    frame = pd.DataFrame({"job": [3, 2, 1], "stat": [8, np.nan, 10], "hrss": HRSS})
    frame.to_hdf(tmp_path / "inj.h5", key="df", **keys)
    assert_second_is_missed(tmp_path / "inj.h5")

    frame.assign(waveform=["a", "b", "a"]).to_hdf(tmp_path / "named.h5", key="df", **keys)
    if keys["format"] == "fixed":
        with pytest.raises(el.InputError, match=r'fixed layout.*format="table"'):
            reading.campaign(tmp_path / "named.h5")
    else:
        frame["waveform"] = pd.Categorical(["a", "b", "a"])
        frame.to_hdf(tmp_path / "coded.h5", key="df", **keys)
        for name in ("named.h5", "coded.h5"):
            assert_second_is_missed(tmp_path / name)
            cut = reading.campaign(tmp_path / name, keep_where=["waveform == 'a'"])[0]
            assert cut.statistic.tolist() == [8, 10]


def test_rntuple(tmp_path):
    uproot, ak = pytest.importorskip("uproot"), pytest.importorskip("awkward")
    with uproot.recreate(tmp_path / "inj.root") as file:
        fields = {"hrss": HRSS, "stat": [8.0, None, 10.0], "rho": [[1.0, 8.0], [], [2.0, 10.0]]}
        fields |= {"fit": [{"snr": 8.0}, {"snr": np.nan}, {"snr": 10.0}], "waveform": ["a"] * 3}
        file.mkrntuple("t", ak.Array(fields))
    for statistic in ("stat", "rho[1]", "fit.snr"):
        assert_second_is_missed(tmp_path / "inj.root", statistic=statistic)


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [
        ["Run", 3],
        [],
        ["hrss", "stat", "note"],
        [1e-22, "8,0"],
        [],
        ["2e-22"],
        [3e-22, 10, "x"],
    ]
    assert_second_is_missed(workbook(tmp_path / "one.xlsx", inj=rows))
    two = workbook(tmp_path / "two.xlsx", other=[["stat"], [1]], inj=rows)
    assert_second_is_missed(two, table="inj")
    with pytest.raises(el.InputError, match="one of other, inj"):
        reading.campaign(two)


@pytest.mark.parametrize(
    ("last", "message"), [(["b", "=B2+1"], r"row 3.*formula"), (["Total", 8], r"row 3.*summary")]
)
def test_cells_that_are_not_events(tmp_path, last, message):
    path = workbook(tmp_path / "events.xlsx", events=[["name", "stat"], ["a", 8], last])
    with pytest.raises(el.InputError, match=message):
        reading.zerolag(path, livetime="1 yr")


def test_an_old_workbook_is_named(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(el.InputError, match=r"\.xls .*save it as \.xlsx"):
        reading.zerolag(tmp_path / "old.xls", livetime="1 yr")


@pytest.mark.parametrize(
    ("datasets", "attributes", "statistic"),
    [
        ({"stat/data": [8, 9, 10], "stat/mask": [False, True, False]}, {}, "stat/data"),
        ({"stat": [8, -1, 10]}, {"fill_value": -1}, "stat"),
        ({"stat": np.ma.masked_equal(np.float32([8, 9, 10]), 9).filled(1e20)}, {}, "stat"),
    ],
)
def test_masked_arrays_saved_in_parts(tmp_path, datasets, attributes, statistic):
    with h5py.File(tmp_path / "inj.h5", "w") as file:
        file.update({"hrss": HRSS, **datasets})
        file.attrs.update(attributes)
    assert_second_is_missed(tmp_path / "inj.h5", statistic=statistic)


@pytest.mark.parametrize(("name", "warns"), [("stat_mask", 1), ("mask", 1), ("stat.mask", 0)])
def test_a_mask_of_unknown_sense_gets_a_warning(tmp_path, name, warns):
    (tmp_path / "inj.csv").write_text(f"hrss,stat,{name}\n1e-22,8,0\n2e-22,9,1\n")
    warnings = reading.campaign(tmp_path / "inj.csv")[1].warnings
    assert sum("is not applied" in warning for warning in warnings) == warns


def test_a_pickle_is_named_and_never_loaded(tmp_path):
    np.ma.masked_array([8.0, 9.0], [0, 1]).dump(tmp_path / "events.npy")
    with pytest.raises(el.InputError, match="is a pickle"):
        reading.zerolag(tmp_path / "events.npy", livetime="1 yr")


@pytest.mark.parametrize("layout", ["fixed", "table"])
def test_a_pandas_series(tmp_path, layout):
    pytest.importorskip("tables")
    series = pytest.importorskip("pandas").Series([8.5, 9.5], name="stat")
    series.to_hdf(tmp_path / "events.h5", key="events", format=layout)
    events = reading.zerolag(tmp_path / "events.h5", livetime="1 yr")[0]
    assert events.statistic.tolist() == [8.5, 9.5]


def test_a_compression_with_no_plugin_is_not_called_damage(tmp_path):
    with h5py.File(tmp_path / "events.h5", "w") as file:
        # Filters from 256 to 511 are kept for testing, so no plugin has this one.
        stat = file.create_dataset("stat", (2,), "f8", compression=300, allow_unknown_filter=True)
        stat.id.write_direct_chunk((0,), bytes(16))
    with pytest.raises(el.InputError, match="no plugin"):
        reading.zerolag(tmp_path / "events.h5", livetime="1 yr")
