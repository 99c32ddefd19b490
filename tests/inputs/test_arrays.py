"""Arrays as Python callers have them."""

import numpy as np
import pytest
from astropy.nddata import CCDData

import deconv
from tests.cli.tools import field, psf

FRAME = np.minimum(field(), 2000)
QUICK = {"threads": 1, "prior": {"name": "hessian", "alpha": 1, "delta": 10}, "stop": {"iterations": 5}}


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


LAYOUTS = {
    "fortran": np.asfortranarray,
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">"), order="F"),
    "read-only": read_only,
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_the_layout_of_the_arrays_does_not_matter(layout):
    mask = np.zeros(FRAME.shape, bool)
    mask[3:5, 7] = True

    def restored(given):
        noise = {"variance": given(FRAME + 9), "mask": given(mask)}
        sky = given(np.full(FRAME.shape, 100.0))
        return deconv.deconvolve(given(FRAME), given(psf()), noise=noise, background=sky, **QUICK).image

    np.testing.assert_array_equal(restored(layout), restored(np.array))


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.int64, np.uint64, np.float16, np.longdouble])
def test_the_type_of_the_numbers_does_not_matter(dtype):
    plain, other = (deconv.deconvolve(data, psf(), **QUICK).image for data in (FRAME, FRAME.astype(dtype)))
    np.testing.assert_allclose(other, plain, rtol=1e-3)


@pytest.mark.parametrize("kind", [np.ma.array, lambda data, mask: CCDData(data, mask=mask, unit="adu")])
def test_a_mask_in_fortran_order_is_heeded(kind):
    mask = np.zeros(FRAME.shape, bool, order="F")
    mask[3:5, 7] = True
    result = deconv.deconvolve(kind(np.asfortranarray(FRAME), mask=mask), psf(), **QUICK)
    np.testing.assert_array_equal(np.isnan(result.image), mask)
