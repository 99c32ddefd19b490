import numpy as np
import pytest

from deconv.blocks import Workers
from deconv.model.blur import Blur
from deconv.model.fft import FFT
from deconv.model.warp import WarpedBlur

MATRIX = np.array([[0.9, 0.2, -0.7], [-0.25, 1.05, 1.3]])


def warped(psf, shape):
    return WarpedBlur(
        Blur(psf, shape, FFT(Workers(1), "ducc0")),
        lambda at: at @ MATRIX[:, :2].T + MATRIX[:, 2],
        *shape[-2:],
    )


@pytest.mark.parametrize("shape", [(12, 15), (3, 10, 9)])
def test_adjoint(shape):
    rng = np.random.default_rng(0)
    blur, (x, y) = warped(rng.random((3,) * len(shape)), shape), rng.normal(size=(2, *shape))
    assert np.vdot(blur.forward(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)))
    spare = y.copy()
    assert np.allclose(blur.adjoint(spare, spare), blur.adjoint(y))


def test_it_is_the_dense_matrix_of_cubic_interpolation():
    shape = (9, 11)
    blur = warped(np.ones((1, 1)), shape)
    found = np.array([blur.forward(unit.reshape(shape)).ravel() for unit in np.eye(99)]).T
    places = np.indices(shape).reshape(2, -1).T @ MATRIX[:, :2].T + MATRIX[:, 2]
    inside = np.all((places >= 1) & (places < np.array(shape) - 2.01), axis=1)

    def weights(place, length):
        nodes, row = int(place) + np.arange(-1, 3), np.zeros(length)
        row[nodes] = np.linalg.solve(np.vander(nodes - place, increasing=True).T, np.eye(4)[0])
        return row

    wanted = [np.outer(weights(y, 9), weights(x, 11)).ravel() for y, x in places[inside]]
    assert inside.sum() > 30
    assert np.allclose(found[inside], wanted)
    assert np.allclose(found.sum(axis=1), 1)
