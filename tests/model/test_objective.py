import numpy as np
import pytest
from scipy import ndimage

from deconv.model.blur import Blur
from deconv.model.calm_sky import CalmSkyObjective
from deconv.model.fft import FFT
from deconv.model.grain import soften, widen
from deconv.model.likelihood import Gaussian, Poisson
from deconv.model.objective import Objective
from deconv.model.priors import PRIORS
from deconv.model.two_part import TwoPartObjective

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
    objective = TwoPartObjective(terms, prior, 0.7, fft, 1 + rng.random(shape), 3.0)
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
    objective = CalmSkyObjective(terms, PRIORS["smooth-tv"](), 0.7, fft, rng.random(shape), 2.0)
    assert_derivatives(objective, 1 + rng.random(shape), rng.normal(size=shape))
