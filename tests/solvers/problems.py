"""Small problems, each both as the package's objective and as dense matrices written from the formulas."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import convolve
from scipy.optimize import minimize
from scipy.special import kl_div

from deconv.blocks import Workers
from deconv.model.blur import Blur
from deconv.model.fft import FFT
from deconv.model.likelihood import Gaussian, Poisson
from deconv.model.objective import Objective
from deconv.model.priors import PRIORS
from deconv.settings.solver import Solver
from deconv.solvers.driver import Rules, drive
from deconv.solvers.protocols import Bounds
from deconv.solvers.table import METHODS

SHAPE = (8, 10)
SKY, DELTA, LEVEL, P = 20.0, 4.0, 30.0, 0.5
ALPHAS = {
    "none": 0,
    "identity": 5e-4,
    "laplacian": 5e-4,
    "relative": 0.03,
    "smooth-tv": 0.03,
    "entropy": 0.03,
}
ALPHAS |= {"l1": 0.05, "tv": 0.03, "tpv": 0.2, "curvature": 1e-4, "log": 0.2, "hessian": 0.1, "edges": 0.1}
_SUPPORT = np.ones(SHAPE, bool)
_SUPPORT[:2, :3] = False
BOUNDS = {"positive": Bounds(0.0), "box": Bounds(2.0 * _SUPPORT, 90.0 * _SUPPORT), "free": Bounds()}
PSFS = np.array([[[0, 2, 1], [1, 12, 3], [0, 1, 0]], [[1, 1, 0], [3, 10, 1], [1, 2, 1]]]) / 20


def matrix(operator):
    return np.array([operator(unit.reshape(SHAPE)).ravel() for unit in np.eye(np.prod(SHAPE))]).T


BLURS = [matrix(lambda x, psf=psf: convolve(x, psf, mode="wrap")) for psf in PSFS]
STEPS = [matrix(lambda x, a=a: np.diff(x, axis=a, append=x.take([-1], a))) for a in (0, 1)]


def stencil(along_y, along_x):
    """Central differences, at the pixels that have all eight neighbours."""
    return matrix(lambda x: convolve(x, np.outer(along_y, along_x))[1:-1, 1:-1])


SAME, FIRST, SECOND = np.array([[0, 1, 0], [0.5, 0, -0.5], [1, -2, 1]])
SLOPES = [stencil(FIRST, SAME), stencil(SAME, FIRST)]
CURVATURES = [stencil(SECOND, SAME), stencil(SAME, SECOND), *[stencil(FIRST, FIRST)] * 2]


def asinh_curvature(x, s, k, c, q):
    """The default priors, with the letters of docs/methods.md."""
    g = np.arcsinh(x / DELTA)
    square = sum((h @ g) ** 2 for h in CURVATURES) + s * sum((d @ g) ** 2 for d in SLOPES)
    return 2 * c * (np.sqrt(1 + (np.sqrt(square + k**2) - k) / c) - 1) + q * square / 2


@dataclass(frozen=True)
class Problem:
    noise: str
    prior: str
    limits: str = "positive"
    frames: int = 2
    """With two frames each has gaps, which the other fills."""

    @property
    def bounds(self):
        return BOUNDS[self.limits]

    @property
    def box(self):
        return [np.broadcast_to(b, SHAPE).ravel() for b in (self.bounds.lower, self.bounds.upper)]

    def observations(self):
        """(blur matrix, counts, weight) of each frame."""
        truth = np.zeros(SHAPE)
        truth[2:6, 3:8], truth[6, 1], truth[3, 4] = 60, 200, 150
        for k in range(self.frames):
            counts = np.random.default_rng(k).poisson(BLURS[k] @ truth.ravel() + SKY).astype(float)
            good = (np.arange(truth.size) % 13 != 5 * k) | (self.frames == 1)
            variance = counts if self.frames > 1 else np.full(truth.size, 40.0)
            yield BLURS[k], counts, good / (variance if self.noise == "gaussian" else 1.0)

    def objective(self, dtype=np.float64, periodic=False):
        fft, terms = FFT(Workers(1)), []
        for psf, (_, counts, weight) in zip(PSFS, self.observations(), strict=False):
            data, weight, counts = (
                v.reshape(SHAPE).astype(dtype) for v in ((counts - SKY) * (weight > 0), weight, counts)
            )
            blur = Blur(psf.astype(dtype), SHAPE, fft)
            if self.noise == "gaussian":
                terms.append(Gaussian(blur, data, weight, fft.workers))
            else:
                terms.append(Poisson(blur, data, weight, counts, fft.workers))
        p = P if self.prior == "tpv" else 1.0
        prior = PRIORS[self.prior](delta=DELTA, p=p, periodic=periodic, level=LEVEL, workers=fft.workers)
        return Objective(terms, prior, ALPHAS[self.prior], fft)

    def solve(self, name, rules=None, dtype=np.float64, start=None, **parameters):
        start = np.full(SHAPE, LEVEL, dtype) if start is None else start
        bounds = Bounds(*(b if np.isscalar(b) else b.astype(dtype) for b in vars(self.bounds).values()))
        iterates = METHODS[name].run(self.objective(dtype), bounds, start, Solver(**parameters))
        return drive(iterates, bounds, rules or Rules(max_iterations=5000, gradient=1e-7, step=1e-8))

    def value(self, x):
        """J at each column of x, which may be complex."""
        total = 0
        for blur, counts, weight in self.observations():
            mean, counts = blur @ x + SKY, counts[:, None]
            if self.noise == "gaussian":
                total += weight @ (mean - counts) ** 2 / 2
            else:
                total += weight @ (mean - counts + counts * np.log(counts / mean))
        square = sum((step @ x) ** 2 for step in STEPS)
        penalty = {
            "none": lambda: 0 * x,
            "identity": lambda: x**2 / 2,
            "laplacian": lambda: square / 2,
            "curvature": lambda: sum(step.T @ (step @ x) for step in STEPS) ** 2 / 2,
            "log": lambda: sum((step @ np.log(x + DELTA)) ** 2 for step in STEPS) / 2,
            "relative": lambda: sum((step @ x) ** 2 / (np.abs(step) @ x + DELTA) for step in STEPS),
            "smooth-tv": lambda: np.sqrt(square + DELTA**2),
            "entropy": lambda: (x + DELTA) * np.log((x + DELTA) / (LEVEL + DELTA)) - x + LEVEL,
            "hessian": lambda: asinh_curvature(x, 0.4, 0.015, 0.2, 0.5),
            "edges": lambda: asinh_curvature(x, 2, 0.005, 0.1, 0),
            "l1": lambda: np.abs(x),
            "tv": lambda: np.sqrt(square),
            "tpv": lambda: square ** (P / 2),
        }[self.prior]()
        return total + ALPHAS[self.prior] * penalty.sum(axis=0)

    def cost(self, x):
        return float(self.value(x.reshape(-1, 1).astype(float))[0])

    def gradient(self, x):
        """By the complex step, which is exact."""
        return self.value(x.reshape(-1, 1) + 1e-30j * np.eye(x.size)).imag / 1e-30

    @cache  # noqa: B019
    def minimiser(self):
        if self.prior in ("l1", "tv"):
            return self._by_cvxpy()
        return by_scipy(lambda x: (self.cost(x), self.gradient(x)), self.box)

    def _by_cvxpy(self):
        import cvxpy as cp

        x, total = cp.Variable(np.prod(SHAPE)), 0
        for blur, counts, weight in self.observations():
            mean = blur @ x + SKY
            total += weight @ (
                cp.square(mean - counts) / 2 if self.noise == "gaussian" else cp.kl_div(counts, mean)
            )
        penalty = cp.abs(x) if self.prior == "l1" else cp.norm(cp.vstack([s @ x for s in STEPS]), axis=0)
        lower, upper = np.clip(self.box, -1e4, 1e4)
        cp.Problem(cp.Minimize(total + ALPHAS[self.prior] * cp.sum(penalty)), [x >= lower, x <= upper]).solve(
            cp.CLARABEL
        )
        return x.value.reshape(SHAPE)

    def smart_cost(self, x):
        """KL(model, counts) and its gradient."""
        means = [(blur, blur @ x + SKY, counts, weight) for blur, counts, weight in self.observations()]
        return sum(w @ kl_div(m, z) for _, m, z, w in means), sum(
            a.T @ (w * np.log(m / z)) for a, m, z, w in means
        )


def by_scipy(function, box):
    start = np.clip(LEVEL, *box)
    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 5000}
    return minimize(
        function, start, jac=True, bounds=np.transpose(box), options=options, method="L-BFGS-B"
    ).x.reshape(SHAPE)


def error(x, reference):
    return np.linalg.norm(x - reference) / np.linalg.norm(reference)
