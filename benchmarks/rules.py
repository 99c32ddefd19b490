"""The error of each rule for alpha over that of the best alpha: python -m benchmarks.rules"""

from collections.abc import Iterator

import numpy as np

import deconv
from benchmarks import scenes
from benchmarks.common import table

RULES = ("cv", "discrepancy", "gcv", "upre", "l-curve")
SCENES = (
    "galaxies",
    "crowded stars, faint",
    "planet, wide PSF",
    "granulation",
    "cells, faint",
    "photograph",
    "nebula, faint",
)


def _try(problem: scenes.Problem, alpha: float | str) -> tuple[float, float]:
    result = deconv.deconvolve(problem.data, problem.psf, prior={"name": "relative", "alpha": alpha})
    return problem.error(result.image), result.choices["alpha"].value


def rows() -> Iterator[list[object]]:
    ratios = []
    for name in SCENES:
        problem = scenes.make(name)
        errors, alphas = zip(*(_try(problem, rule) for rule in RULES), strict=True)
        grid = alphas[int(np.argmin(errors))] * 10 ** np.arange(-1.5, 1.01, 0.25)
        lowest = min(*errors, *(_try(problem, float(alpha))[0] for alpha in grid))
        ratios.append(np.array(errors) / lowest)
        yield [name, lowest, *(f"{ratio:.2f}" for ratio in ratios[-1])]
    yield ["geometric mean", "", *(f"{ratio:.2f}" for ratio in np.exp(np.log(ratios).mean(axis=0)))]


def main() -> None:
    table(["Scene", "Best error", *RULES], rows())


if __name__ == "__main__":
    main()
