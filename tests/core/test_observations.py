"""Arrays as NetCDF readers and pandas hand them over."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxda as da

MASKED = np.ma.masked_equal([[1, -999], [2, 3]], -999)


@pytest.mark.parametrize(
    "given", [MASKED, list(MASKED), [list(row) for row in MASKED]], ids=["whole", "rows", "cells"]
)
def test_masked_entries_are_never_taken_at_their_fill(given):
    obs = da.Observations([1, 2], given, variances=given, inputs=given)
    for array in (obs.values, obs.variances, obs.inputs):
        assert_array_equal(array, [[1, np.nan], [2, 3]])
    obs = da.Observations([1, 2], np.ones((2, 2)), locations=given)  # it might be a level
    with pytest.raises(ValueError, match=r"`locations\[0, 1\]` is nan"):
        da.KF().init(da.System(1.0, np.ones((2, 1)), obs_error=1.0), da.Gaussian(0.0, 1.0), obs)
    with pytest.raises(ValueError, match="is nan"):
        da.Points(given)


@pytest.mark.parametrize("dtype", ["float64", "datetime64[D]"])
def test_a_masked_time_is_refused(dtype):
    with pytest.raises(ValueError, match=r"`times\[2\]` is nan"):
        da.Observations(np.ma.array(np.arange(3).astype(dtype), mask=[0, 0, 1]), np.ones(3))


def test_a_mask_that_hides_nothing_leaves_whole_numbers_whole():
    assert da.Select(MASKED[1]).indices.tolist() == [2, 3]


@pytest.mark.parametrize("convert", [lambda frame: frame, pd.DataFrame.convert_dtypes])
def test_inputs_take_a_frame_of_mixed_columns(convert):
    frame = convert(pd.DataFrame({"on": [True, False], "flow": [0.5, 2]}))
    assert_array_equal(da.Observations([1, 2], [1, 1], inputs=frame).inputs, [[1, 0.5], [0, 2]])


def test_whole_inputs_that_jax_would_wrap_around_are_refused():
    assert da.Observations([1], [1], inputs=[2**31]).cycles().inputs == 2**31
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`inputs\[0\]`.*as floats"):
        da.Observations([1], [1], inputs=[2**31])


def test_a_prior_from_pandas_takes_the_default_precision_quietly():
    with jax.enable_x64(False):
        prior, obs = da.Gaussian(pd.Series([0.0]), 1.0), da.Observations([1], [1])
        result = da.assimilate(da.KF(), da.System(1.0, 1.0, obs_error=1.0), prior, obs)
    assert result.mean.dtype == "float32" and result.mean.item() == pytest.approx(0.5)
