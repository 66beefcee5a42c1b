"""Real laboratory files, against what their publishers' own readings give."""

import datetime as dt

import numpy as np
import pytest
from pytest import approx

import phsim as ph


@pytest.fixture
def read(outside_data):
    return lambda name, **options: ph.read_table(outside_data / "lab-files" / name, **options)


def measured(values):
    return values[~np.isnan(values)]


def test_yeast_samples(read):
    table = read("yeast-offline.csv")
    assert (len(table), table.t[0], table.t[-1]) == (23, 0, approx(25.7833, abs=1e-4))
    assert len(measured(table["cX"])) == 22
    assert table["cX"][[0, 1, -1]] == approx([np.nan, 1.4, 29.8667], abs=1e-4, nan_ok=True)
    assert table["cS"][0] == approx(2.831676)
    assert read("yeast-offline.csv", time="ts").t == approx(table.t)


@pytest.mark.parametrize("time", [None, "Age", "PDatTime"])
def test_yeast_controller_export(read, time):
    table = read("yeast-online.csv", time=time)
    assert (len(table), len(table.columns), table.t[-1], table.time_unit) == (313, 45, 26, "h")
    assert np.isnan(table["TEMP"][[0, -1]]).all()
    assert (table["TEMP"][1], table["pH"][1], table["BASET"][311]) == approx((31.905, 5.198532, 15))
    assert (table.units["TEMP"], table.units["BASET"]) == ("°C", "ml")


def test_yeast_off_gas(read):
    table = read("yeast-offgas.dat", time="Time [min]")
    assert (len(table), table.t[-1], table.time_unit) == (1553, 1552, "min")
    assert table["Concentration"][[0, -1]] == approx([0.062, 1.178])
    assert table["Pressure"][[0, -1]] == approx([1.020, 1.008])
    assert read("yeast-offgas.dat", time="Date", start="30.11.2020 10:16").t[0] == 72 / 3600


def test_coli_batch(read):
    table = read("ecoli-batch.txt")
    assert (len(table), table.t[-1]) == (13, approx(4.8833, abs=1e-4))
    assert [len(measured(table[name])) for name in ("X", "Glc", "Ace")] == [7, 6, 6]
    assert (table["X"][0], table["Glc"][-1], table["Ace"][-1]) == approx(
        (0.031752, 9.6044, 2.029532)
    )


def test_ethanol_batch(read):
    table = read("ethanol-batch.csv")
    assert table.units == {"t": "h", "x": "g/L", "EtOH": "mM", "glc": "mM"}
    assert (len(table), table["glc"][0], table["glc"][-1]) == (8, 19.52, 0.768)


def test_replicate_sheets(read):
    table = read("coryne-replicates.xlsx", sheet="1st")
    assert (len(table), table.t[0], table.t[-1]) == (98, 0, 16.0039)
    assert [len(measured(table[name])) for name in ("BS", "GLC_mM", "LEU_mM")] == [97, 16, 13]
    assert table["BS"][[1, -1]] == approx([8.69, 49.41])
    assert measured(table["GLC_mM"])[-1] == approx(3.59222, abs=1e-5)


def test_sampling_log(read):
    table = read("sampling-log.csv")
    assert table.t[[0, -1]] == approx([41.0586, 52.0217], abs=1e-4)
    assert (len(table), len(table.runs("Biolector well"))) == (64, 32)
    assert (table["Sample volume"] == 300).sum() == 48
    doses = read("sampling-log.csv", run="C01").doses("Sample volume")
    assert doses.times == approx([41.0586, 48.0589], abs=1e-4)


def test_long_export_of_four_reactors(read):
    table = read("pioreactor-od.csv", time="timestamp")
    assert table.t[-1] == approx(4.2005, abs=1e-4)
    assert table.start.replace(microsecond=0) == dt.datetime(2025, 1, 22, 15, 56, 50, 0, dt.UTC)
    assert [len(run) for run in table.runs("pioreactor_unit").values()] == [500] * 4
    one = read("pioreactor-od.csv", time="timestamp", run="P06")
    assert (len(one), one["od_reading"][0]) == (500, approx(0.003833, abs=1e-6))
