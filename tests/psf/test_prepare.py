import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.special import erf, j1

from deconv.errors import InputError, SettingsError
from deconv.psf.models import fwhm_of, is_model, model_kernel, moffat
from deconv.psf.prepare import prepare_kernel


def spot(shape, centre, sigma=1.6):
    """A Gaussian integrated over pixels."""
    values = np.ones(())
    for n, at in zip(shape, centre, strict=True):
        values = np.multiply.outer(values, np.diff(erf((np.arange(n + 1) - 0.5 - at) / (sigma * 2**0.5))))
    return values / values.sum()


def offset(values):
    return np.array([np.sum(values * i) for i in np.indices(values.shape)]) - np.array(values.shape) // 2


def distance(kernel, truth):
    """Relative 2-norm distance of two PSFs with their origins at n//2."""
    size = np.maximum(kernel.shape, truth.shape) | 1
    a, b = (
        np.pad(v, [(m // 2 - n // 2, m // 2 - (n - 1) // 2) for m, n in zip(size, v.shape, strict=True)])
        for v in (kernel, truth / truth.sum())
    )
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def airy(n):
    r = np.hypot(*(np.indices((n, n)) - n // 2)) * np.pi / 2.5 + 1e-9
    return (j1(r) / r) ** 2


def ell(graded):
    values = np.zeros((15, 15))
    values[7, 7:13] = values[7:10, 7] = 1
    return values * (1 + graded * np.arange(15) / 10)


def ring(n):
    return np.exp(-((np.hypot(*(np.indices((n, n)) - n // 2)) - 6) ** 2))


@pytest.mark.parametrize(
    ("shape", "centre"),
    [
        ((15, 15), (7, 7)),
        ((16, 16), (7.5, 7.5)),
        ((16, 16), (8, 8)),
        ((16, 16), (7, 7)),
        ((16, 15), (7.5, 7)),
        ((31, 40), (9.3, 25.6)),
        ((16, 16, 16), (7.5, 7.5, 7.5)),
    ],
)
def test_a_symmetric_psf_causes_no_shift(shape, centre):
    values = prepare_kernel(spot(shape, centre)).values
    assert np.abs(offset(values)).max() < 0.01
    assert distance(values, spot((21,) * len(shape), (10,) * len(shape))) < 0.005


CLEAN = {
    "L": ell(0),
    "graded L": ell(1),
    "far centroid": spot((31, 31), (15, 15), 1) + 2 * spot((31, 31), (22, 24), 2.5),
    "box": np.ones((9, 9)),
    "truncated": spot((9, 9), (4, 4), 5),
    "wings": moffat(6, 1.2),
    "airy": airy(64),
    "odd ring": ring(31),
    "even ring": ring(32),
    "point": np.ones((1, 1)),
    "row": np.array([[1.0, 2, 4, 2, 1]]),
}


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("scale", [1e-18, 1e9])
def test_a_clean_psf_is_only_normalised(name, scale):
    kernel = prepare_kernel(CLEAN[name] * scale)
    assert distance(kernel.values, CLEAN[name]) < 1e-7
    assert kernel.notes == ()


def test_empty_margins_go():
    assert prepare_kernel(np.pad(np.ones((3, 5)), 40)).shape == (3, 5)


def test_an_origin_in_the_corner_is_recognised():
    truth = spot((32, 32), (16, 16))
    assert distance(prepare_kernel(np.fft.ifftshift(truth)).values, truth) < 1e-7


@pytest.mark.parametrize("sky", [0, 300, -20])
def test_a_raw_star_is_centred_cleaned_and_trimmed(sky):
    def star(shape, centre):
        return 0.8 * spot(shape, centre) + 0.2 * spot(shape, centre, 4)

    raw = 1e5 * star((200, 200), (70.4, 121.7)) + 2e4 * star((200, 200), (150, 30))
    raw += np.random.default_rng(0).normal(sky, 5, raw.shape)
    raw[10, 10] = raw[75, 128] = 5e4
    raw[76, 120] = raw[:, 3] = np.nan
    kernel = prepare_kernel(raw)
    truth = star((41, 41), (20, 20))
    assert distance(kernel.values, truth) < 0.02
    assert kernel.values.max() == pytest.approx(truth.max(), rel=0.015)
    assert kernel.values.min() >= 0
    assert max(kernel.shape) < 50
    said = " ".join(kernel.notes)
    assert all(word in said for word in ("missing", "hot", "trimmed", "negative", "centred it on (70.4")), (
        said
    )
    assert ("sky" in said) or not sky


@pytest.mark.parametrize(("factor", "n"), [(5, 101), (4, 80), (4, 81), (2.5, 51)])
def test_an_oversampled_psf_is_binned(factor, n):
    fine = spot((n, n), ((n - 1) / 2,) * 2, 1.2 * factor)
    coarse = spot((21, 21), (10, 10), 1.2)
    assert distance(prepare_kernel(fine, oversample=factor).values, coarse) < 1e-3


def test_a_given_centre_is_obeyed():
    values = spot((31, 31), (13, 17))
    assert offset(prepare_kernel(values, centre="middle").values) == pytest.approx([-2, 2], abs=1e-4)
    assert offset(prepare_kernel(values, centre=[12.5, 17]).values) == pytest.approx([0.5, 0], abs=1e-3)


def test_a_grid_keeps_its_order():
    cube = np.array([spot((25, 25), (12, 12), 1 + i / 4) for i in range(6)])
    kernel = prepare_kernel(3 * cube, grid=(2, 3))
    assert kernel.values.shape[:2] == (2, 3)
    assert distance(kernel.values[1, 0], cube[3]) < 1e-7


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros((9, 9)), {}, "only zeros"),
        (np.full((9, 9), np.nan), {}, "only zeros"),
        (-spot((15, 15), (7, 7)), {}, "no positive flux"),
        (np.random.default_rng(0).normal(100, 1, (40, 40)), {}, "no star"),
        (np.ones(9), {}, "two axes"),
        (np.ones((2, 2, 3, 3)), {}, "two axes"),
        (np.ones((5, 3, 3)), {"grid": (2, 2)}, "cube of 4"),
        (np.ones((3, 3)), {"centre": [1, 7]}, "psf.centre"),
    ],
)
def test_what_is_no_psf_is_refused(values, options, message):
    with pytest.raises(InputError, match=message):
        prepare_kernel(values, **options)


@pytest.mark.parametrize("name", ["truth/satellite/psf.fits", "sky/bead3d/kernel.tif"])
def test_public_wide_psfs_pass_unchanged(public_data, name):
    values = (tifffile.imread if name.endswith("tif") else fits.getdata)(public_data / name).astype(float)
    np.testing.assert_allclose(prepare_kernel(values).values, values / values.sum(), rtol=1e-12)


@pytest.mark.parametrize("source", ["gaussian:4", "Moffat: 4", "moffat:4,4.765"])
def test_models_have_their_width(source):
    assert is_model(source)
    values = model_kernel(source).values
    y, x = np.array(values.shape) // 2
    assert values.sum() == pytest.approx(1)
    assert values[y, x + 2] / values[y, x] == pytest.approx(0.5)
    assert fwhm_of(values) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("source", ["gaussian", "gaussian:2,5", "gaussian:-1", "moffat:nan", "moffat:3,1"])
def test_a_malformed_model_is_refused(source):
    with pytest.raises(SettingsError, match=r"psf\.source"):
        model_kernel(source)
