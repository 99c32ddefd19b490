import math

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import j1

from deconv.errors import DeconvError
from deconv.optics.diffraction import optical_kernel
from deconv.optics.pupil import Aperture, PupilGrid
from deconv.optics.zernike import zernike_modes
from deconv.settings.optics import Optics

SHAPE = (64, 64)


def airy(n, sampling, obstruction=0.0, parts=1):
    axis = (np.arange(n * parts) + 0.5) / parts - 0.5 - n // 2
    v = math.pi * np.hypot(axis[:, None], axis) / sampling + 1e-12
    pattern = ((j1(v) - obstruction * j1(obstruction * v)) / v) ** 2
    pattern = pattern.reshape(n, parts, n, parts).sum(axis=(1, 3))
    return pattern / pattern.sum()


def error(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def psf(files=None, **optics):
    return optical_kernel(Optics(**optics), SHAPE, **(files or {})).values


def coma(size, diameter=None):
    return 0.6 * zernike_modes([7], *PupilGrid(size, diameter or size).points)[0]


@pytest.mark.parametrize(("sampling", "obstruction"), [(2, 0), (2, 0.35), (3.37, 0.2)])
def test_airy_pattern(sampling, obstruction):
    assert error(psf(sampling=sampling, obstruction=obstruction), airy(64, sampling, obstruction)) < 1e-3


@pytest.mark.parametrize("sampling", [0.6, 1.3, 1.97])
def test_below_nyquist_each_pixel_sums_the_pattern(sampling):
    assert error(psf(sampling=sampling), airy(64, sampling, parts=15)) < 0.01


def test_physical_units_and_the_wcs_give_the_sampling():
    expected = airy(64, 1e-6 / (2.0 * math.radians(0.04 / 3600)))
    assert error(psf(diameter="200 cm", wavelength="1 µm", pixel_scale="40 mas"), expected) < 1e-3
    assert error(psf({"pixel_scale": 0.04}, diameter="2 m", wavelength="1000nm"), expected) < 1e-3


def test_files_on_the_transform_grid_follow_the_plain_formula():
    pupil = np.hypot(*PupilGrid(128, 64).points) < 1
    phase = coma(128, 64) * pupil
    expected = np.fft.fftshift(abs(np.fft.ifft2(pupil * np.exp(1j * phase))) ** 2)
    kernel = optical_kernel(Optics(), (128, 128), pupil=pupil, phase=phase)
    assert error(kernel.values, expected / expected.sum()) < 1e-9


@pytest.mark.parametrize(
    ("files", "optics"),
    [
        ({"phase": coma(90)}, {}),
        ({"phase": np.where(np.hypot(*PupilGrid(160, 80).points) < 1, coma(160, 80), np.nan)}, {}),
        ({"phase": np.angle(np.exp(1j * (coma(90) + 3)))}, {}),
        ({"phase": coma(70) / (2 * math.pi)}, {"phase_unit": "waves"}),
        ({"phase": coma(70) * 500 / (2 * math.pi), "phase_unit": "Nanometers"}, {"wavelength": "0.5 um"}),
        ({"phase": coma(75, 60), "pupil": np.hypot(*PupilGrid(250, 200).points) < 1}, {}),
    ],
    ids=["plain", "padded", "wrapped", "waves", "path", "two grids"],
)
def test_a_phase_file_matches_its_zernike_term(files, optics):
    assert error(psf(files, **optics), psf(zernike={7: 0.6})) < 0.015


def test_a_wide_blur_is_not_aliased():
    small = Aperture().amplitude(PupilGrid(64, 64))
    optics = Optics(zernike={4: 20.0})
    coarse, fine = (optical_kernel(optics, (240, 240), pupil=pupil).values for pupil in (small, None))
    assert coarse.shape == fine.shape
    assert abs(coarse[:20].sum() - fine[:20].sum()) < 0.005


@pytest.mark.parametrize(
    ("files", "optics", "cause"),
    [
        ({"phase": coma(80) * 200}, {}, "phase_unit"),
        ({"phase": coma(80)}, {"phase_unit": "nm"}, "wavelength"),
        ({"phase": coma(80), "phase_unit": "Jy"}, {}, "BUNIT"),
        ({"phase": np.ones((8, 20)), "pupil": np.ones((20, 20))}, {}, "same area"),
        ({"pupil": np.zeros((8, 8))}, {}, "no light"),
        ({"pupil": coma(30)}, {}, "negative"),
        ({"pupil": np.ones((3, 8, 8))}, {}, "2-D"),
        ({}, {"diameter": "2 m", "wavelength": "500 nm"}, "no pixel scale"),
        ({}, {"pixel_scale": "1 arcsec"}, "optics.diameter"),
        ({"pixel_scale": 0.1}, {"diameter": "2", "wavelength": "500 nm"}, "with a unit"),
        ({"pixel_scale": 0.1}, {"diameter": "2 m", "wavelength": "500 m"}, "check the units"),
    ],
)
def test_mistakes_are_named(files, optics, cause):
    with pytest.raises(DeconvError, match=cause):
        psf(files, **optics)


def test_keck_with_its_static_aberration_has_the_marechal_strehl(public_data):
    pupil = fits.getdata(public_data / "pupils/keck_pupil_open2_240px.fits")
    path = fits.getdata(public_data / "pupils/NCPA_Keck_Aug_2013.fits")
    aberrated = psf({"pupil": pupil, "phase": path}, phase_unit="nm", wavelength="1.6 um")
    rms = 2 * math.pi * path[pupil[1::3, 1::3] > 0].std() / 1600
    assert aberrated.max() / psf({"pupil": pupil}).max() == pytest.approx(math.exp(-(rms**2)), abs=0.02)


@pytest.mark.parametrize("name", ["hst_pupil.fits.gz", "jwst_pupil.fits.gz", "ut4pupil320.fits"])
def test_real_pupils_have_the_peak_that_their_area_implies(public_data, name):
    pupil = fits.getdata(public_data / "pupils" / name).astype(float)
    values = optical_kernel(Optics(), (999, 999), pupil=pupil).values
    area = pupil.sum() ** 2 / (pupil**2).sum() / len(pupil) ** 2
    assert values[len(values) // 2, len(values) // 2] == pytest.approx(area / 4, rel=0.04)


@pytest.mark.filterwarnings("ignore")
def test_agrees_with_hcipy():
    hcipy = pytest.importorskip("hcipy")
    grid = hcipy.make_pupil_grid(256)
    pupil = hcipy.evaluate_supersampled(hcipy.make_obstructed_circular_aperture(1, 0.3), grid, 2)
    terms = {4: 0.5, 5: -0.3, 8: 0.4, 11: 0.2}
    phase = sum(c * hcipy.zernike_noll(j, 1, grid, radial_cutoff=False) for j, c in terms.items())
    propagate = hcipy.FraunhoferPropagator(grid, hcipy.make_focal_grid(4, 8))
    # HCIPy takes the forward transform, which is the inverse one for the opposite phase.
    expected = propagate(hcipy.Wavefront(pupil * np.exp(-1j * phase))).power.shaped
    assert error(psf(sampling=4, obstruction=0.3, zernike=terms), expected / expected.sum()) < 3e-3
