import logging

import numpy as np
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_array_equal

import jaxda as da

TABLE = "time,temp,Temp_QC,salt\n1,20,1,35\n2,35,4,34\n3,21,2,33\n"


def flagged(flags, **scheme):
    variables = {
        "temp": ("time", [1.0, 2, 3, 4], {"ancillary_variables": "state"}),
        "state": ("time", flags, scheme),
    }
    return xr.Dataset(variables, {"time": [0.0, 1, 2, 3]})


def test_flags_with_no_declared_meaning_are_reported_until_some_are_accepted(read, caplog):
    with pytest.warns(UserWarning, match=r"'Temp_QC'.*1 flagged 4.*`accept=`"):
        assert not np.isnan(read(TABLE).values).any()
    with caplog.at_level(logging.INFO, "jaxda.io"):
        assert_array_equal(read(TABLE, accept=[1, 2]).values, [[20, 35], [nan, 34], [21, 33]])
    assert "Read as values 'temp', 'salt'; time 'time'" in caplog.text
    assert "left out 1 value: 1 flagged 4" in caplog.text
    assert_array_equal(read(TABLE, accept={"temp_qc": "4"}).values[:, 0], [nan, 35, nan])
    for options in ({"accept": "all"}, {"flag": False}):
        assert not np.isnan(read(TABLE, **options).values).any()


def test_which_values_a_flag_speaks_of(read):
    assert_array_equal(
        read("time,a,QF,b,QF\n1,2,1,3,4\n2,5,4,6,1\n", accept=1).values, [[2, nan], [nan, 6]]
    )
    general = read("time,a,b,flag\n1,2,3,4\n2,2,3,1\n", accept=1)
    assert_array_equal(general.values, [[nan, nan], [2, 3]])
    named = read("time,a,state\n1,2,4\n2,3,1\n", flag="state", accept=1)
    assert_array_equal(named.values, [[nan], [3]])
    placed = "time,lat,lon,position_qc,a\n1,2,3,good,4\n2,2,3,BAD,5\n"
    with pytest.warns(UserWarning, match=r"1 flagged bad.*accept=\['good'\]"):
        assert_array_equal(read(placed).values, [[4], [nan]])
    with pytest.raises(ValueError, match="`flag=`"):
        read("time,a\n1,2\n", accept=1)


def test_cf_flags_are_read_by_their_meanings():
    qartod = {"flag_values": [1, 2, 3, 4], "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL"}
    data = flagged([1, 2, 3, 4], **qartod)
    with pytest.warns(UserWarning, match=r"1 flagged 3 \(suspect\), 1 flagged 4 \(fail\)"):
        assert_array_equal(da.io.observations_from(data).values[:, 0], [1, 2, nan, nan])
    chosen = da.io.observations_from(data, accept=["pass", 3])
    assert_array_equal(chosen.values[:, 0], [1, nan, 3, nan])


def test_bit_masks():
    data = flagged([0, 1, 2, 3], flag_masks=[1, 2], flag_meanings="low_battery sensor_failure")
    with pytest.warns(UserWarning) as told:
        assert_array_equal(da.io.observations_from(data).values[:, 0], [1, 2, nan, nan])
    assert "kept 1 value: 1 flagged 1 (low_battery)" in str(told[1].message)
