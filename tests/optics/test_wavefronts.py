import numpy as np
import pytest

from deconv.optics.pupil import Aperture, PupilGrid
from deconv.optics.turbulence import phase_screen
from deconv.optics.zernike import defocus, fit_zernike, noll_orders, zernike_modes


def test_noll_order():
    expected = [
        (0, 0),
        (1, 1),
        (1, -1),
        (2, 0),
        (2, -2),
        (2, 2),
        (3, -1),
        (3, 1),
        (3, -3),
        (3, 3),
        (4, 0),
        (4, 2),
    ]
    assert [noll_orders(j) for j in range(1, 13)] == expected


def test_modes_are_orthonormal():
    grid = PupilGrid(200, 200)
    weight = Aperture().amplitude(grid).ravel()
    modes = zernike_modes(range(1, 37), *grid.points).reshape(36, -1)
    np.testing.assert_allclose((modes * weight) @ modes.T / weight.sum(), np.eye(36), atol=0.01)


def test_one_wave_of_defocus():
    grid = PupilGrid(128, 128)
    terms = fit_zernike(defocus(1, *grid.points)[None], Aperture().amplitude(grid), *grid.points, 6)[0]
    np.testing.assert_allclose(terms, [0, 0, 0, 1.814, 0, 0], atol=2e-3)


def test_screens_have_nolls_variances():
    grid, rng = PupilGrid(32, 32), np.random.default_rng(0)
    screens = np.array([phase_screen(grid, 1 / 4, np.inf, rng) for _ in range(500)])
    terms = fit_zernike(screens, Aperture().amplitude(grid), *grid.points, 28)
    variance = terms.var(axis=0) / 4 ** (5 / 3)
    assert variance[1:3].mean() == pytest.approx(0.448, rel=0.25)
    assert variance[3:6].mean() == pytest.approx(0.0232, rel=0.12)
    assert variance[6:10].mean() == pytest.approx(0.0062, rel=0.12)
