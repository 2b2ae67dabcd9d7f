"""DART and JEDI."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from jaxda.io.cells.units import Vertical
from jaxda.io.feedback import write
from jaxda.io.observations import read_records
from jaxda.io.tables.feedback import Feedback
from tests.io.formats.samples import DART, dart, ioda, place


@pytest.fixture
def records(tmp_path):
    def records(text, **options):
        (tmp_path / "obs_seq").write_text(text)
        return read_records(tmp_path / "obs_seq", options)

    return records


def kinds(records):
    return [records.sensors.variables[k] for k in records.sensor]


def test_a_dart_sequence(records):
    found = records(DART)
    assert kinds(found) == ["SONDE_T", "SONDE_U", "SONDE_T"]
    assert_array_equal([found.values, found.variances], [[280.5, -15, 250], [1.44, 6.25, 0.64]])
    assert_array_equal(found.positions, [[45, 270], [-30, 30], [-30, 30]])
    assert_array_equal(found.levels_in(Vertical("p", "hPa")), [850, 500, 500])
    assert found.times[0] == np.datetime64("2020-01-01T12")
    assert records(DART, value=["truth", "sonde_t"]).values.tolist() == [281, 251]
    converted = records(DART, units={"SONDE_T": "K"}, to_units={"SONDE_T": "degC"})
    assert_allclose(converted.values, [7.35, -15, -23.15])
    with pytest.raises(ValueError, match="'SONDE_T', 'SONDE_U' is not stated"):
        records(DART, to_units="K")


def test_darts_own_flag_overrules_the_incoming_one(records):
    def sequence(*flags, labels):
        rows = [([k, *flag], place(0, 0, 1), "7", "0 0", 1) for k, flag in enumerate(flags)]
        return dart(rows, ["NCEP BUFR observation"], labels)

    final = sequence((9, 0), (0, 3), (0, 7), labels=["QC", "DART quality control"])
    with pytest.warns(UserWarning, match=r"1 flagged 7 \(outlier\)"):
        assert_array_equal(records(final).values, [0, 1, nan])
    assert_array_equal(records(final, accept=["assimilated", 7]).values, [0, nan, 2])
    with pytest.warns(UserWarning, match="'NCEP QC index' left out 1 value: 1 flagged 9"):
        assert_array_equal(records(sequence([9], [3], labels=["NCEP QC index"])).values, [nan, 1])


def test_a_mix_of_vertical_coordinates_needs_a_choice(read):
    codes = [2, 3, -1]
    text = dart([([k, 0, 0], place(0, 0, 500, k), "7", "0 153036", 1) for k in codes])
    with pytest.raises(ValueError, match=r"'pressure', 'height'.*`where="):
        read(text)
    assert read(text, where={"vertical": ["height", "surface"]}).values.tolist() == [[3, -1]]
    assert read(text, level=False).values.tolist() == [codes]


def test_a_low_order_models_sequence(read, records):
    rows = [([k, 0, 0], f"loc1d\n{k / 4}", f"-{k}", f"21600 {k}", 8) for k in (1, 2)]
    assert kinds(records(dart(rows))) == ["ELEMENT_1", "ELEMENT_2"]
    obs = read(dart(rows), time_format="number")
    assert (obs.times.tolist(), obs.locations.tolist()) == ([1.25, 2.25], [[0.25], [0.5]])
    assert read(dart(rows)).times[0] == np.datetime64("1601-01-02T06")


def test_a_level_code_on_a_line_of_its_own(records):
    assert records(DART.replace("85000  2", "85000\n2")).levels.tolist() == [85000, 50000, 50000]


@pytest.mark.parametrize("old", [False, True])
def test_each_ioda_variable_and_channel_is_a_kind(tmp_path, old):
    path = ioda(tmp_path / "a", old)
    found = read_records(path, {})
    assert kinds(found) == ["t"] * 2 + ["tb_4"] * 3 + ["tb_9"] * 3
    assert_array_equal(found.values, [280, 220, 201, 203, 205, 202, 204, 206])
    assert_array_equal(found.variances, [4, 9] + [0.25] * 6)
    assert_array_equal(found.levels_in(Vertical("p", "hPa"))[2:5], [850, 500, 250])
    assert (found.times[1], found.units) == (np.datetime64("2021-03-04T02"), "K")
    where = {"satellite": 2, "kind": "tb_9"}
    assert read_records(path, {"value": "tb", "where": where}).values.tolist() == [204, 206]


def test_a_providers_flags_in_ioda(tmp_path):
    path = ioda(tmp_path / "a", pre=(2, 0, 9))
    with pytest.warns(UserWarning) as told:
        assert_array_equal(read_records(path, {"value": "t"}).values, [280, nan])
    assert "1 flagged 9" in str(told[0].message) and "kept 1 value" in str(told[1].message)
    assert_array_equal(read_records(path, {"value": "t", "accept": 9}).values, [nan, 220])


@pytest.mark.parametrize("format", ["dart", "ioda"])
def test_feedback_reads_back(tmp_path, format):
    values, pressure = np.array([0.1, 2, 3, 4]), Vertical("p", "hPa")
    feedback = Feedback(
        times=np.array(["2020-01-01T00:00:07"] * 4, "datetime64[us]"),
        kinds=np.array(["T", "T", "U", "U"]),
        units=np.array(["K", "K", "m/s", "m/s"]),
        values=values,
        variances=np.array([1.0, 4, 9, 16]),
        positions=np.array([[10.0, 20]] * 3 + [[-5, 300]]),
        on_sphere=True,
        levels=np.array([850, 850, 850, nan]),
        verticals=[pressure] * 3 + [None],
        forecast=values - 1,
        analysis=values - 0.5,
        forecast_std=values,
        analysis_std=np.full(4, nan),
        fates=np.array(["assimilated", "rejected", "assimilated", "assimilated"]),
    )
    write(path := tmp_path / "feedback", feedback, format)
    found = read_records(path, {"accept": "all"})
    kept = found.take(~np.isnan(found.values))
    assert kinds(kept) == list(feedback.kinds)
    for name in ("times", "values", "variances", "positions"):
        assert_array_equal(getattr(kept, name), getattr(feedback, name))
    assert_array_equal(kept.levels_in(pressure), feedback.levels)
    with pytest.warns(UserWarning, match="left out 1 value"):
        assert 2 not in read_records(path, {}).values
