"""The slopes of the one objective against finite differences."""

import numpy as np
import pytest

from deconv.model.fft import FFT
from deconv.points import stamps
from deconv.points.detection import DetectionImage
from deconv.points.fit import Fit
from deconv.points.mesh import Mesh
from deconv.points.sources import CORE, SHAPE, new_sources
from deconv.psf.kernel import Kernel
from deconv.psf.models import gaussian

TURNED = np.array([[0.9, 0.5, -6.0], [-0.5, 0.9, 10.0]])


def fit_of(matrices):
    """A point and an extended source beside it, on frames of noise."""
    rng, good = np.random.default_rng(0), np.ones((40, 40), bool)
    planes = rng.normal(size=(len(matrices), 40, 40)).astype(np.float32)
    images = [
        DetectionImage(
            plane, np.ones_like, good, None, Kernel(gaussian(width)), good.shape, lambda p: p, FFT(), matrix
        )
        for plane, matrix, width in zip(planes, matrices, (3.0, 3.6), strict=False)
    ]
    fit, sources = (
        Fit(images, good.shape, 0.01),
        new_sources(np.array([[18.3, 19.6], [21.1, 22.4]]), [90.0, 150.0]),
    )
    sources["is_extended"][1], sources["size"][1], sources["e1"][1], sources["e2"][1] = True, 0.6, 0.2, -0.15
    fit.exchange(np.zeros(0, int), sources)
    fit.reweigh()
    return fit


@pytest.mark.parametrize("matrices", [[None], [None, TURNED]], ids=["one frame", "and a turned one"])
def test_the_pulls_are_the_slopes_of_the_objective(matrices):
    fit = fit_of(matrices)
    pulls, start = fit.linearised(np.arange(2), np.array([1])).pulls, fit.sources.copy()
    for group, source, names in ((0, 0, CORE), (1, 1, CORE), (2, 1, SHAPE)):
        slopes = []
        for name in names:
            step, ends = 1.0 if name == "flux" else 0.01, []
            for sign in (1, -1):
                moved = start.copy()
                moved[name][source] += sign * step
                fit.update(np.arange(2), moved)
                ends.append(fit.objective())
            slopes.append((ends[1] - ends[0]) / (4 * step))
        np.testing.assert_allclose(pulls[group], slopes, rtol=0.02, atol=0.004 * np.abs(slopes).max())


def test_the_slopes_of_a_warp_along_its_shape():
    shape = np.array([[0.7, 0.3, -0.2]])
    (yy, xx, xy), (of_height, of_warp) = stamps.warps_of(shape)[0][0], stamps.shape_slopes(shape)
    for k, step in enumerate(1e-6 * np.eye(3)):
        (up, high), (down, low) = stamps.warps_of(shape + step), stamps.warps_of(shape - step)
        a, b, c = (up - down)[0] / 2e-6
        assert of_height[0, k] == pytest.approx(np.log(high / low)[0] / 2e-6, abs=1e-6)
        np.testing.assert_allclose(
            of_warp[0, k], np.linalg.solve([[yy, xy], [xy, xx]], [[a, c], [c, b]]), atol=1e-6
        )


def test_a_mesh_has_its_adjoint_and_its_slope():
    rng, mesh = np.random.default_rng(1), Mesh((23, 31), 5, (3, 8))
    mesh.values, image = rng.normal(size=mesh.values.shape), rng.normal(size=(23, 31)).astype(np.float32)
    assert np.vdot(mesh.image(mesh.values), image) == pytest.approx(
        np.vdot(mesh.values, mesh.gathered(image)), 1e-4
    )
    mesh.weigh(np.ones_like(image), False)
    start, way, ends = mesh.values, rng.normal(size=mesh.values.shape), []
    pull = mesh.pull(image - mesh.image(start))
    for sign in (1, -1):
        mesh.values = start + sign * 0.1 * way
        ends.append(np.sum(np.square(image - mesh.image(mesh.values), dtype=float)) + mesh.log_prior())
    assert np.vdot(pull, way) == pytest.approx((ends[1] - ends[0]) / 0.4, 1e-3)
