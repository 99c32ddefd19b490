"""Reruns the comparison of Bardsley's paper on an unknown blur: the projected gradient against FFTs.

    python examples/phase_diversity.py out/phase_diversity

A simulated binary star (K = 2, T = 4) stands in for the paper's frames. Every method starts from flat
wavefronts, uses the exact Hessian and at most 30 CG iterations a step, and minimises the same objective.
"""

import argparse
import csv
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from deconv.arrays import whole
from deconv.blocks import Workers
from deconv.diversity.blurs import BlurFinder
from deconv.diversity.frames.burst import Burst
from deconv.diversity.instrument import describe_instrument
from deconv.diversity.options import JointOptions, SearchOptions
from deconv.model.fft import FFT
from deconv.psf.kernel import Kernel
from deconv.restore.types import Observation
from deconv.settings.read import from_mapping
from deconv.settings.solver import Solver
from deconv.simulate.atmosphere import Atmosphere, observe
from deconv.simulate.camera import Camera
from deconv.simulate.scenes import binary_star

METHODS = {
    "GPRNCGTR, the paper's preconditioner": ({"name": "gprncgtr"}, "prior"),
    "GPRNCGTR, no preconditioner": ({"name": "gprncgtr", "preconditioner": False}, "prior"),
    "projected Newton, the paper's preconditioner": ({"name": "projected-newton"}, "prior"),
    "GPRNCGTR, preconditioner with the data term": ({"name": "gprncgtr"}, "data"),
}


class OutOfTransformsError(Exception):
    """A method has used its share."""


def histories(size, strength, budget, weighted):
    """The name of each method, with its records up to `budget` transforms."""
    made = observe(binary_star((size, size)), Atmosphere(strength), Camera())
    # The paper's least squares has no weights. Its preconditioner needs the two priors in balance.
    variance = made.data.mean() + made.sigma**2
    common = {
        "noise": {"sigma": variance**0.5, "outliers": False},
        "background": 0,
        "prior": {"name": "identity", "alpha": 1e-6 * 8 / variance},
        "diversity": {"defocus": [0, 1]},
        "turbulence": {"r0": 1 / strength},
        "stop": {"iterations": 10_000},
    }
    if weighted:
        del common["noise"], common["prior"]
    settings = from_mapping({**common, "blind": {"start": "zero"}})
    instrument, fft = describe_instrument(settings.optics, settings.diversity, 2), FFT(Workers(1))
    frames = [
        [Observation(image, Kernel(psf)) for image, psf in zip(*pair, strict=True)]
        for pair in zip(made.data, made.psfs, strict=True)
    ]
    stack = Burst(frames, settings, instrument.sampling).stack(whole((size, size)), np.arange(len(frames)))
    finder = BlurFinder(stack, instrument, SearchOptions.of(settings), JointOptions.of(settings), fft)
    joint = finder.from_zero(finder.search())[0].joint
    for name, (solver, preconditioner) in METHODS.items():
        fft.count, records = 0, []

        def keep(record, records=records):
            records.append(record)
            if record.ffts >= budget:
                raise OutOfTransformsError

        with suppress(OutOfTransformsError):
            joint.solve(Solver(**solver), settings.stop, by_data=preconditioner == "data", observe=keep)
        yield name, records


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the plot and the table")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--strength", type=float, default=2.0, help="D/r0")
    parser.add_argument("--ffts", type=int, default=100_000, help="for each method")
    parser.add_argument("--weighted", action="store_true", help="weigh pixels by their noise, as blind does")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)

    figure = Figure((11, 4.5), layout="constrained")
    slopes, values = figure.subplots(1, 2)
    with (given.folder / "comparison.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["method", "ffts", "projected_gradient", "objective"])
        for name, records in histories(given.size, given.strength, given.ffts, given.weighted):
            rows = [
                (r.ffts, r.projected_gradient / records[0].projected_gradient, r.objective) for r in records
            ]
            writer.writerows((name, *row) for row in rows)
            ffts, gradient, objective = zip(*rows, strict=True)
            slopes.semilogy(ffts, gradient, label=name)
            values.semilogy(ffts, objective)
            print(
                f"{name}: after {ffts[-1]} FFTs, gradient {gradient[-1]:.1e} of its first, "
                f"objective {objective[-1]:.5g}"
            )
    slopes.set(xlabel="FFTs", ylabel="projected gradient over its first value")
    values.set(xlabel="FFTs", ylabel="objective")
    slopes.legend()
    figure.savefig(given.folder / "comparison.png")


if __name__ == "__main__":
    main()
