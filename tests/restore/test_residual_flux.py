"""The light that the model error lets a fit leave out."""

import numpy as np
import pytest

from deconv.model.fft import FFT
from deconv.points.sources import new_sources
from deconv.psf.kernel import Kernel
from deconv.psf.models import moffat
from deconv.restore.fit.problem import Hyperparameters, Problem
from deconv.restore.fit.residual_flux import with_residual_flux
from deconv.restore.fit.subtraction import Portion, StarSubtracted
from deconv.restore.frames.weighted import WeightedFrame
from deconv.settings.solver import Solver


def test_a_faint_point_whose_error_hides_a_bright_source_does_not_erase_it():
    psf = moffat(3.0).astype(np.float32)
    star, good = np.pad(psf, 8), np.ones(np.add(psf.shape, 16), bool)
    frame = WeightedFrame(1e6 * star, 1.0, 0.0, "gaussian", good, good, None, Kernel(psf), (0, 0), good.shape)
    points = new_sources(np.array([star.shape]) // 2, 2e5)
    portion = Portion(frame, 2e5 * star, 1e5 * star, np.zeros_like(star))
    problem = Problem([portion.rest], Hyperparameters(Solver(name="lbfgs")), FFT())
    nothing = np.zeros(problem.grid.shape, np.float32)
    x, points = with_residual_flux(
        problem, nothing, problem.predict(nothing), StarSubtracted([portion], points, np.zeros(1, int))
    )
    assert points["flux"] == pytest.approx(4e5)
    assert x.sum() + points["flux"].sum() == pytest.approx(1e6, rel=0.1)
