import numpy as np
import pytest

from deconv.blocks import Workers
from deconv.diversity.filters import frequencies
from deconv.diversity.imaging import Imager
from deconv.diversity.instrument import describe_instrument
from deconv.diversity.joint.objective import PhaseDiversity, Priors
from deconv.diversity.joint.preconditioners import Whitened, of_data, of_priors
from deconv.diversity.modal.marginal import Band, Marginal
from deconv.diversity.modal.search import WavefrontSearch
from deconv.diversity.modes import Modes, PhasePrior
from deconv.model.fft import FFT
from deconv.optics.diffraction import optical_kernel
from deconv.optics.zernike import zernike_modes
from deconv.settings.optics import Diversity, Optics

SAMPLINGS = [2.3, 1.95, 1.4]


def turbulence(sampling=2.0, size=24, library="ducc0", **optics):
    instrument = describe_instrument(
        Optics(sampling=sampling, obstruction=0.2, **optics), Diversity(defocus=[0, 0.7]), 2
    )
    return PhasePrior(Imager(instrument, size, FFT(Workers(1), library), np.float64), 20.0)


def joint(prior, coloured=False, exact=True):
    """Two patches of three frames, smaller than the grid and with holes, at a random point."""
    rng = np.random.default_rng(0)
    data, weight = rng.random((2, 2, 3, 2, 19, 21))
    trust = np.exp(-rng.random((3, 1, 1, 1)) * 5 * frequencies((24, 24))) if coloured else None
    priors = Priors(0.3, 0.2, 1.7, 1e-3 / prior.spectrum)
    objective = PhaseDiversity(prior, data, weight * (weight > 0.1), priors, trust=trust, exact=exact)
    size = sum(map(np.prod, objective.shapes))
    return objective, *rng.normal(0, 0.5, (3, size))


def assert_gradient(objective, x, v, step=1e-5):
    slope = (objective.at(x + step * v).value - objective.at(x - step * v).value) / (2 * step)
    assert np.vdot(objective.at(x).gradient, v) == pytest.approx(slope, rel=1e-6)


def assert_hessian(objective, x, v, step=1e-5):
    change = (objective.at(x + step * v).gradient - objective.at(x - step * v).gradient) / (2 * step)
    np.testing.assert_allclose(objective.hessian_product(objective.at(x), v), change, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_gradient_and_hessian_match_finite_differences(sampling, coloured):
    objective, x, v, _ = joint(turbulence(sampling), coloured)
    for part in ("objects", "phases", "trims"):
        only = np.zeros_like(v)
        getattr(objective.split(only), part)[...] = getattr(objective.split(v), part)
        assert_gradient(objective, x, only)
        assert_hessian(objective, x, only)


def test_gauss_newton_is_the_weighted_square_of_the_jacobian():
    objective, x, u, v = joint(turbulence(), exact=False)
    ju, jv = (
        (objective.residual(x + 1e-5 * w)[0] - objective.residual(x - 1e-5 * w)[0]) / 2e-5 for w in (u, v)
    )
    expected = np.sum(ju * objective.weight * jv) + u @ objective.prior_product(v)
    assert u @ objective.hessian_product(objective.at(x), v) == pytest.approx(expected, rel=1e-6)


def test_both_fft_libraries_agree():
    (first, x, *_), (second, *_) = (joint(turbulence(library=name)) for name in ("ducc0", "scipy"))
    np.testing.assert_allclose(first.at(x).gradient, second.at(x).gradient, atol=1e-10)


@pytest.mark.parametrize("bounded", [False, True])
def test_the_preconditioner_is_symmetric_and_its_change_of_variables_exact(bounded):
    objective, x, u, v = joint(turbulence())
    curvature = of_data(objective, objective.at(x), bounded)
    assert u @ curvature.solve(v) == pytest.approx(v @ curvature.solve(u))
    assert v @ curvature.solve(v) > 0
    white = Whitened(objective, curvature, x)
    np.testing.assert_allclose(white.unknowns(white.start), x)
    assert_gradient(white, white.start, v)
    assert_hessian(white, white.start, v, 1e-6)


def test_the_papers_preconditioner_inverts_the_priors():
    objective, _, v, _ = joint(turbulence())
    objective.split(v).trims[...] = 0
    np.testing.assert_allclose(of_priors(objective).solve(objective.prior_product(v)), v, atol=1e-9)


@pytest.mark.parametrize("held", [False, True])
def test_gradient_with_the_object_eliminated(held):
    rng, modes = np.random.default_rng(1), Modes(turbulence(), 4)
    search = WavefrontSearch(modes, Band(24, 2.0), rng.random((2, 3, 2, 24, 24)), np.ones((3, 2)))
    x, v = rng.normal(0, 0.5, (2, 3, 6 + 14))
    v[:, 1:3] = 0  # The first channel has no shift of its own.
    otfs = search.transfer(x)
    evidence, frames = search.weigh(otfs), np.array([True, not held, True])
    objective = Marginal(modes, search.band, evidence.only(frames, otfs), 2.0, False)
    assert_gradient(objective, x[frames], v[frames])


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_psfs_are_those_that_run_would_form(sampling):
    imager = turbulence(sampling, 96, zernike={7: 0.5}).imager
    trims = np.array([[[np.log(3), 2, -1]] * 2])
    psf = imager.psfs(imager.light(imager.exponent(0.4 * zernike_modes([6], imager.y, imager.x), trims)))[
        0, 1
    ]
    terms = {4: 0.7 * 1.8138, 6: 0.4, 7: 0.5}
    expected = optical_kernel(Optics(sampling=sampling, obstruction=0.2, zernike=terms), (96, 96)).values
    assert np.linalg.norm(np.roll(psf / 3, (46, 49), (0, 1)) - expected) < 0.05 * np.linalg.norm(expected)


def test_the_prior_has_nolls_variance_for_astigmatism():
    modes = Modes(turbulence(size=128), 3)
    imager = modes.imager
    weight = imager.amplitude.ravel()[imager.lit]
    terms = modes.lit @ (zernike_modes([5, 6], imager.y, imager.x) * weight).T / weight.sum()
    assert np.mean(np.sum(terms**2, axis=0)) == pytest.approx(0.0232, rel=0.35)
