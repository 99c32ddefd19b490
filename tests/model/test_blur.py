import numpy as np
import pytest
from scipy import ndimage, signal

from deconv.blocks import Workers
from deconv.model.blur import Blur, Grid
from deconv.model.fft import FFT
from deconv.model.varying_blur import VaryingBlur, cell_weights

SHAPES = [((9, 14), (5, 4)), ((7, 5), (11, 12)), ((1, 13), (3, 3)), ((5, 6, 7), (3, 4, 5))]


@pytest.mark.parametrize("library", ["ducc0", "scipy"])
@pytest.mark.parametrize(("frame", "size"), SHAPES)
def test_free_edges_give_the_direct_convolution_with_nothing_wrapped(frame, size, library):
    rng = np.random.default_rng(0)
    psf, grid = rng.random(size), Grid.around(frame, size, periodic=False)
    x = rng.random(grid.shape)
    direct = signal.convolve(x, psf, method="direct")[tuple(slice(p // 2, None) for p in size)]
    blurred = Blur(psf, grid.shape, FFT(library=library)).forward(x)
    np.testing.assert_allclose(blurred[grid.frame], direct[grid.frame])


def test_periodic_edges_wrap_a_psf_larger_than_the_frame():
    rng = np.random.default_rng(1)
    psf, x = rng.random((9, 11)), rng.random((6, 7))
    np.testing.assert_allclose(Blur(psf, x.shape, FFT()).forward(x), ndimage.convolve(x, psf, mode="wrap"))


@pytest.mark.parametrize(("shape", "size"), SHAPES)
def test_adjoint(shape, size):
    rng = np.random.default_rng(2)
    blur = Blur(rng.random(size), shape, FFT())
    x, y = rng.random((2, *shape))
    assert np.vdot(blur.forward(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)))


def test_varying_blur_spreads_each_pixel_by_its_own_psf_and_has_an_exact_adjoint():
    rng = np.random.default_rng(3)
    psfs, shape = rng.random((2, 3, 5, 5)), (20, 24)
    blur = VaryingBlur(psfs, shape, (0, 0), shape, FFT())
    point = np.zeros(shape)
    point[9, 7] = 1
    rows, columns = cell_weights(np.array([9]), 20, 2)[0], cell_weights(np.array([7]), 24, 3)[0]
    assert rows == pytest.approx([0.55, 0.45])
    np.testing.assert_allclose(
        blur.forward(point)[7:12, 5:10], np.einsum("i,j,ijyx->yx", rows, columns, psfs)
    )
    x, y = rng.random((2, *shape))
    assert np.vdot(blur.forward(x), y) == pytest.approx(np.vdot(x, blur.adjoint(y)))


def test_threads_do_not_change_the_result_and_transforms_are_counted():
    rng = np.random.default_rng(4)
    psf, x = rng.random((5, 5), np.float32), rng.random((1280, 1280), np.float32)
    one, two = FFT(Workers(1)), FFT(Workers(2))
    np.testing.assert_allclose(Blur(psf, x.shape, one).forward(x), Blur(psf, x.shape, two).forward(x), 1e-5)
    assert two.count == 3
