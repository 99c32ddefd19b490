"""Reruns the numerical study of Bardsley's thesis (2002) on simulated frames.

    python examples/thesis_study.py [--size 128] [--output out/thesis_study]

A binary star and a satellite, seen through turbulence at 1% and 10% noise, are restored under x >= 0:

- on the quadratic cost, by gpcg and gpcg-fm, neither preconditioned;
- on the Poisson cost with the identity and the Laplacian prior, by gprncg with and without its
  preconditioner, and by SciPy's L-BFGS-B.

Each runs in float64 from a flat image until the projected gradient is 1e-6 of its first value. Times are
processor seconds on one thread. It prints Markdown tables and writes the plots.
"""

import argparse
import math
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from deconv.arrays import Array
from deconv.blocks import Workers, norm
from deconv.model.blur import Blur
from deconv.model.fft import FFT
from deconv.model.likelihood import Gaussian, Poisson
from deconv.model.objective import Objective
from deconv.model.priors import PRIORS
from deconv.report import plots
from deconv.settings.solver import Solver
from deconv.simulate.atmosphere import Atmosphere, observe
from deconv.simulate.camera import Camera, convolve
from deconv.simulate.scenes import SCENES
from deconv.solvers.driver import Record, Rules, Solution, drive
from deconv.solvers.protocols import Bounds
from deconv.solvers.table import METHODS

SKY, READ_NOISE, TOLERANCE = 10.0, 5.0, 1e-6
OFFSET = SKY + READ_NOISE**2
POSITIVE, RULES = Bounds(0.0), Rules(max_iterations=20000, gradient=TOLERANCE)
QUADRATIC = {name: Solver(name=name, preconditioner=False) for name in ("gpcg", "gpcg-fm")}
CONVEX = {
    "gprncg": Solver(name="gprncg"),
    "gprncg, no preconditioner": Solver(name="gprncg", preconditioner=False),
    "SciPy L-BFGS-B": None,
}


@dataclass(frozen=True)
class Frame:
    truth: Array
    psf: Array
    counts: Array
    """The data plus the variance of the read noise."""

    @classmethod
    def simulate(cls, scene: str, percent: float, size: int) -> "Frame":
        """With as many photons as make the norm of the noise `percent` of that of the blurred object."""
        shape = (size, size)
        truth = SCENES[scene](shape, 0)
        psf = observe(truth, Atmosphere(6), Camera(), frames=1, waves=(0,), periodic=True).psfs[0, 0]
        blurred = convolve(truth, psf, periodic=True)
        share = (percent / 100 * norm(blurred)) ** 2
        photons = (1 + math.sqrt(1 + 4 * share * OFFSET * truth.size)) / (2 * share)
        data = Camera(photons, READ_NOISE, SKY).expose(photons * blurred, np.random.default_rng(0))
        return cls(photons * truth, psf, np.maximum(data + READ_NOISE**2, 0))

    @property
    def start(self) -> Array:
        return np.full(self.truth.shape, self.counts.mean() - OFFSET)

    def error(self, x: Array) -> float:
        return norm(x - self.truth) / norm(self.truth)

    def objective(self, cost: str, prior: str, alpha: float) -> Objective:
        fft, ones = FFT(Workers(1)), np.ones_like(self.counts)
        blur, data = Blur(self.psf, ones.shape, fft), self.counts - OFFSET
        if cost == "poisson":
            term = Poisson(blur, data, ones, self.counts, fft.workers)
        else:
            term = Gaussian(blur, data, ones / self.counts.mean(), fft.workers)
        fft.count = 0
        return Objective([term], PRIORS[prior](periodic=True, workers=fft.workers), alpha, fft)

    def best_alpha(self, cost: str, prior: str) -> float:
        """The power of ten from 1e-3 to 1e-9 that comes nearest the truth."""
        x, errors = self.start, {}
        for alpha in 10.0 ** -np.arange(3, 10):
            iterates = METHODS["lbfgs"].run(self.objective(cost, prior, alpha), POSITIVE, x, Solver())
            x = drive(iterates, POSITIVE, Rules(max_iterations=300, step=1e-4)).x
            errors[float(alpha)] = self.error(x)
        return min(errors, key=errors.get)


def run(frame: Frame, objective: Objective, solver: Solver | None) -> Solution:
    """Minimise with one of our solvers, or with SciPy's."""
    if solver:
        iterates = METHODS[solver.name].run(objective, POSITIVE, frame.start, solver)
        return drive(iterates, POSITIVE, RULES, lambda: objective.fft.count, frame.error)
    history, latest = [], {}

    def evaluate(x: Array) -> tuple[float, Array]:
        point = latest["point"] = objective.at(x.reshape(frame.truth.shape).copy())
        if not history:
            note(x)
        return point.value, point.gradient.ravel()

    def reached() -> bool:
        return history[-1].projected_gradient <= TOLERANCE * history[0].projected_gradient

    def note(_x: Array) -> None:
        point = latest["point"]
        slope = norm(POSITIVE.projected_gradient(point.x, point.gradient))
        history.append(
            Record(
                len(history),
                point.value,
                None,
                slope,
                None,
                None,
                objective.fft.count,
                0,
                frame.error(point.x),
            )
        )
        if reached():
            raise StopIteration

    options = {"maxiter": RULES.max_iterations, "maxfun": 10**6, "ftol": 0, "gtol": 0}
    found = optimize.minimize(
        evaluate,
        frame.start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0),
        callback=note,
        options=options,
    )
    return Solution(found.x.reshape(frame.truth.shape), history, reached(), "gradient")


def compare(
    frames: dict[str, Frame], cost: str, prior: str, solvers: dict[str, Solver | None], folder: Path
) -> None:
    """One table, and one figure with a column for each frame."""
    print(f"\n{cost} cost, {prior} prior: FFTs (seconds)\n")
    print("| Frame | alpha | Error |", " | ".join(solvers), "| Active | Gradient on the active set |")
    print("|---" * (len(solvers) + 5) + "|")
    figure, axes = plots.panels(3, len(frames))
    for column, (name, frame) in enumerate(frames.items()):
        alpha, solutions, cells = frame.best_alpha(cost, prior), {}, []
        for label, solver in solvers.items():
            objective, began = frame.objective(cost, prior, alpha), time.process_time()
            solution = solutions[label] = run(frame, objective, solver)
            note = "" if solution.converged else ", not reached"
            cells.append(f"{solution.history[-1].ffts} ({time.process_time() - began:.2f}{note})")
        x = next(iter(solutions.values())).x
        # Multipliers near zero make the active set hard to tell: the problem is close to degenerate.
        multipliers = objective.at(x).gradient[x == 0] / np.abs(objective.at(frame.start).gradient).max()
        logs = np.log10(multipliers[multipliers > 0])
        spread = "{:.1f} to {:.1f}".format(*np.percentile(logs, [1, 99]))
        print(
            f"| {name} | {alpha:.0e} | {frame.error(x):.3f} |",
            " | ".join(cells),
            f"| {np.mean(x == 0):.0%} | {spread} |",
        )

        top, middle, bottom = axes[column :: len(frames)]
        histories = {label: solution.history for label, solution in solutions.items()}
        plots.curves(top, histories, "ffts", "error")
        plots.curves(middle, histories, "ffts", "projected_gradient")
        top.set_title(name)
        bottom.hist(logs, bins=50)
        bottom.set(xlabel="log10 gradient on the active set", ylabel="pixels")
    axes[0].legend(frameon=False)
    (folder / f"{cost}-{prior}.png").write_bytes(plots.png(figure))


def main() -> None:
    parser = argparse.ArgumentParser(description="Rerun the numerical study of Bardsley's thesis.")
    parser.add_argument("--size", type=int, default=128, help="pixels across a frame")
    parser.add_argument(
        "--output", type=Path, default=Path("out/thesis_study"), help="the folder for the plots"
    )
    given = parser.parse_args()
    given.output.mkdir(parents=True, exist_ok=True)
    frames = {
        f"{scene}, {percent}%": Frame.simulate(scene, percent, given.size)
        for scene, percent in product(("binary", "satellite"), (1, 10))
    }
    with threadpool_limits(1):
        compare(frames, "quadratic", "identity", QUADRATIC, given.output)
        for prior in ("identity", "laplacian"):
            compare(frames, "poisson", prior, CONVEX, given.output)
    print("\nThe last column is the 1st to 99th percentile of log10(gradient / largest first gradient).")


if __name__ == "__main__":
    main()
