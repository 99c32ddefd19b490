import numpy as np
import pytest
from scipy import ndimage

from deconv.model.blur import Blur
from deconv.model.fft import FFT
from deconv.model.grain import soften, widen
from deconv.model.likelihood import Gaussian, Poisson
from deconv.model.objective import Objective, Penalty
from deconv.model.priors import PRIORS
from deconv.model.priors.points import Points
from deconv.model.pyramid import Pyramid

SMOOTH = [name for name, prior in PRIORS.items() if prior.form in ("none", "quadratic", "smooth")]


def make_term(model, shape, rng, fft):
    blur = Blur(rng.random((3,) * len(shape)) / 4, shape, fft)
    good = (rng.random(shape) > 0.2).astype(float)
    counts = rng.poisson(3, shape).astype(float)
    if model == "gaussian":
        return Gaussian(blur, counts * good, good * rng.random(shape), fft.workers)
    return Poisson(blur, (counts - 2) * good, good, np.where(good, counts, 1), fft.workers)


@pytest.mark.parametrize("shape", [(6, 7), (4, 5, 3)])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("model", ["gaussian", "poisson"])
@pytest.mark.parametrize("name", SMOOTH)
def test_gradient_and_hessian_match_finite_differences(name, model, periodic, shape):
    rng, fft = np.random.default_rng(0), FFT()
    terms = [make_term(model, shape, rng, fft) for _ in range(2)]
    objective = Objective(terms, PRIORS[name](delta=0.3, periodic=periodic), 0.7, fft)
    assert_derivatives(objective, 1 + rng.random(shape), rng.normal(size=shape))


def assert_derivatives(objective, x, v, h=1e-5):
    point, ahead, behind = (objective.at(x + t * v) for t in (0, h, -h))
    assert np.vdot(point.gradient, v) == pytest.approx((ahead.value - behind.value) / (2 * h), rel=1e-6)
    change = (ahead.gradient - behind.gradient) / (2 * h)
    if not objective.prior.multilevel:  # Only lbfgs takes that prior, and it has no Hessian product.
        np.testing.assert_allclose(objective.hessian_product(point, v), change, atol=1e-6)
    assert objective.scaling(point).min() > 0


def test_poisson_misfit_is_the_documented_formula():
    rng = np.random.default_rng(1)
    term, m = make_term("poisson", (8, 9), rng, FFT()), rng.random((8, 9))
    u, z = m + 2, term.counts
    assert (z == 0).any()
    expected = term.weight * (u - z + z * np.log(np.where(z > 0, z, 1) / u))
    assert term.misfit(m)[0] == pytest.approx(expected.sum())


@pytest.mark.parametrize("periodic", [False, True])
def test_priors_are_the_documented_formulas_on_a_frame_of_several_slabs(periodic):
    x = np.random.default_rng(2).random((900, 800))
    ahead = [np.roll(x, -1, axis) for axis in (0, 1)]
    if not periodic:
        ahead[0][-1], ahead[1][:, -1] = x[-1], x[:, -1]
    square = sum((a - x) ** 2 for a in ahead)
    expected = {
        "identity": x**2 / 2,
        "laplacian": square / 2,
        "relative": sum((a - x) ** 2 / (a + x + 0.3) for a in ahead),
        "log": sum(np.log((a + 0.3) / (x + 0.3)) ** 2 for a in ahead) / 2,
        "curvature": ndimage.laplace(x, mode="wrap" if periodic else "nearest") ** 2 / 2,
        "smooth-tv": np.sqrt(square + 0.09),
        "tv": np.sqrt(square),
        "tpv": square**0.25,
        "l1": x,
        "entropy": (x + 0.3) * np.log((x + 0.3) / 1.3) - x + 1,
    }
    for name, density in expected.items():
        prior = PRIORS[name](delta=0.3, p=0.5 if name == "tpv" else 1, periodic=periodic)
        assert prior.value(x) == pytest.approx(density.sum()), name


@pytest.mark.parametrize("periodic", [False, True])
def test_differences_have_an_exact_adjoint(periodic):
    rng, prior = np.random.default_rng(3), PRIORS["tv"](periodic=periodic)
    x, field = rng.random((4, 5, 6)), rng.random((3, 4, 5, 6))
    assert np.vdot(prior.differences(x), field) == pytest.approx(np.vdot(x, prior.differences_adjoint(field)))


@pytest.mark.parametrize("periodic", [False, True])
def test_two_part_gradient_and_hessian_match_finite_differences(periodic):
    rng, fft, shape = np.random.default_rng(4), FFT(), (6, 7)
    prior, terms = PRIORS["two-part"](periodic=periodic), [make_term("poisson", shape, rng, fft)]
    objective = Objective(
        terms, prior, 0.7, fft, [Penalty(Points(periodic=periodic), 3.0, 1 + rng.random(shape), 1)]
    )
    assert_derivatives(objective, 1 + rng.random((2, *shape)), rng.normal(size=(2, *shape)))


@pytest.mark.parametrize("periodic", [False, True])
def test_a_grain_keeps_flux_and_has_the_stated_width(periodic):
    x = np.random.default_rng(5).random((8, 9))
    assert soften(x, 2.5, 2, periodic).sum() == pytest.approx(x.sum())
    profile = widen(np.ones((1, 1)), 2.5, 2).sum(axis=0)
    assert profile @ (np.arange(profile.size) - profile.size // 2) ** 2 == pytest.approx(
        2.5**2 / 8 / np.log(2)
    )


def test_calm_sky_gradient_and_hessian_match_finite_differences():
    rng, fft, shape = np.random.default_rng(6), FFT(), (6, 7)
    terms = [make_term("gaussian", shape, rng, fft)]
    objective = Objective(
        terms, PRIORS["smooth-tv"](), 0.7, fft, [Penalty(PRIORS["laplacian"](), 2.0, rng.random(shape))]
    )
    assert_derivatives(objective, 1 + rng.random(shape), rng.normal(size=shape))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(900, 800), (7, 8, 9)])
def test_the_hessian_prior_is_the_documented_formula(shape, dtype):
    x = np.random.default_rng(7).standard_cauchy(shape).astype(dtype)
    g, axes = np.arcsinh(x.astype(float) / 0.3), range(len(shape))
    square = sum(ndimage.convolve1d(g, [1, -2, 1], a) ** 2 + 0.4 * np.gradient(g, axis=a) ** 2 for a in axes)
    square += sum(np.gradient(np.gradient(g, axis=a), axis=b) ** 2 for a in axes for b in axes if a != b)
    costs = 0.4 * (np.sqrt(1 + (np.sqrt(square + 0.015**2) - 0.015) / 0.2) - 1) + square / 4
    expected = costs[(slice(1, -1),) * len(shape)].sum()
    assert PRIORS["hessian"](delta=0.3).value(x) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("shape", [(1, 9), (2, 3), (12, 17), (16, 8), (5, 6, 7)])
def test_the_coarse_scaling_is_symmetric_and_knows_its_energy(shape):
    rng = np.random.default_rng(8)
    pyramid = Pyramid(1 + rng.random(shape), 50 * rng.random(shape), np.full(shape, 1e-3), 1.0)
    x, y = rng.normal(size=(2, *shape))
    pyramid.apply(px := x.copy())
    pyramid.apply(py := y.copy())
    assert np.vdot(y, px) == pytest.approx(np.vdot(x, py))
    assert 0 < pyramid.energy(x) == pytest.approx(np.vdot(x, px - 1e-3 * x))


def test_a_pixel_with_a_vast_variance_leaves_the_likelihood_of_the_others_alone():
    fft, data = FFT(), np.full((8, 8), 10, np.float32)
    blur, slopes = Blur(np.ones((1, 1), np.float32), data.shape, fft), []
    for offset in (100, 1e12):
        counts = data + 100
        counts[0, 0] = 10 + offset
        work = data + 5
        Poisson(blur, data, np.ones_like(data), counts, fft.workers).misfit(work)
        slopes.append(work[4, 4])
    assert slopes == pytest.approx([5 / 115] * 2)
