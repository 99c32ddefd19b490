import numpy as np
import pytest

from deconv.blocks import Workers
from deconv.diversity.filters import frequencies
from deconv.diversity.frames.cutouts import Cutouts
from deconv.diversity.imaging import Imager
from deconv.diversity.instrument import describe_instrument
from deconv.diversity.joint.objective import PhaseDiversity, Priors
from deconv.diversity.joint.preconditioners import Whitened, of_data, of_priors
from deconv.diversity.modal.information import Information
from deconv.diversity.modal.marginal import Evidence
from deconv.diversity.modal.relaxation import Relaxed
from deconv.diversity.modal.search import WavefrontSearch
from deconv.diversity.modal.spectra import Spectra
from deconv.diversity.modal.strengths import Halo, likeliest_strengths, stiffness
from deconv.diversity.modes import PhaseModes, PhasePrior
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


def search_on(sampling=2.0, size=24, order=4):
    """Two cut-outs of three frames of noise, and random unknowns for them."""
    rng, modes = np.random.default_rng(1), PhaseModes(turbulence(sampling, size), order)
    signal = 30 * rng.random((2, 3, 2, size, size))
    search = WavefrontSearch(modes, Spectra(Cutouts([], signal, np.ones_like(signal), True), modes.imager))
    x, v = rng.normal(0, 0.5, (2, 3, 6 + len(modes.lit)))
    v[:, 1:3] = 0  # The first channel has no shift of its own.
    return search, x, v


@pytest.mark.parametrize(("held", "cutoff"), [(False, 1.0), (True, 1.0), (False, 0.4)])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_gradient_with_the_object_integrated_out(sampling, held, cutoff):
    search, x, v = search_on(sampling)
    otfs, frames = search.transfer(x), np.array([True, not held, True])
    count = search.spectra.band.count(cutoff)
    evidence = search.weigh(otfs).only(frames, otfs).below(count)
    objective = search.objective(evidence, stiffness(search.modes, np.array([3.0, 2.0, 0.5, 0.1])))
    assert_gradient(objective, x[frames], v[frames])
    # The smaller grid of a narrow band changes nothing.
    np.testing.assert_allclose(objective.at(x[frames]).state[1], otfs[frames, :, :count], atol=1e-9)


def test_gradient_with_the_amplitude_set_free():
    search, x, _ = search_on()
    relaxed = Relaxed(search.objective(search.weigh(search.transfer(x)), np.eye(14)), x)
    assert_gradient(relaxed, *np.random.default_rng(2).normal(0, 0.2, (2, *relaxed.start.shape)))


def test_the_information_is_the_curvature_where_the_fit_is_perfect():
    search, x, v = search_on(2.3, 110, 6)
    otfs = search.transfer(x)
    objects = np.exp(6j * np.random.default_rng(3).random((2, otfs.shape[-1])))
    ones = np.ones(otfs.shape[-1])
    evidence = Evidence(otfs * objects[:, None, None], np.ones(otfs.shape), 1e-7 * ones, 0 * objects, False)
    objective = search.objective(evidence, 0 * np.eye(27))
    [matrix] = Information(search.modes).matrices(objective, x, otfs)
    change = (objective.at(x + 1e-4 * v).gradient - objective.at(x - 1e-4 * v).gradient) / 2e-4
    expected = np.vdot(v, change - v @ objective.stiffness)
    assert v.ravel() @ matrix @ v.ravel() == pytest.approx(expected, rel=0.1)


def test_the_spectrum_of_the_aberrations_comes_from_noisy_weights():
    modes, rng = PhaseModes(turbulence(size=64), 8), np.random.default_rng(4)
    true, before = np.array([5, 20, 20, 20, 1e-3, 1e-3, 1e-3, 1e-3]), np.full(8, 5.0)
    weights = rng.multivariate_normal(np.zeros(44), np.linalg.inv(stiffness(modes, true)), 30)
    covariance = np.linalg.inv(10 * np.eye(44) + stiffness(modes, before))
    means = 10 * (weights + rng.normal(0, 10**-0.5, weights.shape)) @ covariance
    found = likeliest_strengths(modes, means, [covariance] * 30, before)
    np.testing.assert_allclose(found[1:4], 20, rtol=0.5)
    assert found[4:].max() < 0.5


def test_the_halo_of_turbulence_beyond_the_modes_has_nolls_variance():
    halo = Halo(np.append(np.zeros(20), 15.0), 20.0)
    assert halo.share == pytest.approx(1 - np.exp(-0.2944 * 231**-0.866 * 15), rel=0.1)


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
    modes = PhaseModes(turbulence(size=128), 3)
    imager = modes.imager
    weight = imager.amplitude.ravel()[imager.lit]
    terms = modes.lit @ (zernike_modes([5, 6], imager.y, imager.x) * weight).T / weight.sum()
    assert np.mean(np.sum(terms**2, axis=0)) == pytest.approx(0.0232, rel=0.35)
