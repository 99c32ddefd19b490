"""The default solve of `blind` against the paper's configuration, and its cost as frames are added."""

import time
import tracemalloc

import deconv
from benchmarks.common import table
from deconv.simulate.atmosphere import Atmosphere, observe
from deconv.simulate.camera import Camera
from deconv.simulate.scenes import binary_star, satellite

SCENES = {"binary": (binary_star, 1e6), "satellite": (satellite, 2e7)}
DIVERSITY = {"defocus": [0, 1]}
PAPER = {
    "solver": {"name": "gprncgtr"},
    "blind": {"start": "zero", "preconditioner": "prior", "hessian": "exact"},
}
PAPER_ITERATIONS = 100


def simulate(scene, strength, seed, frames=4):
    draw, photons = SCENES[scene]
    return observe(draw((128, 128)), Atmosphere(strength), Camera(photons), frames=frames, seed=seed)


def solve(made, **settings):
    return deconv.blind(made.data.swapaxes(0, 1), diversity=DIVERSITY, threads=1, **settings)


def against_the_paper(scene, strength, seed):
    """Both minimise one objective: the weights of both priors are fixed, so neither has to measure them."""
    made = simulate(scene, strength, seed)
    # The paper's least squares has no weights. Its preconditioner needs the two priors in balance.
    variance = made.data.mean() + made.sigma**2
    common = {
        "noise": {"sigma": variance**0.5, "outliers": False},
        "background": 0,
        "turbulence": {"r0": 1 / strength},
        "prior": {"name": "identity", "alpha": 1e-6 * 8 / variance},
    }
    paper = solve(made, **PAPER, **common, stop={"max_iterations": PAPER_ITERATIONS})
    default = solve(made, **common)
    goal = paper.history[-1]
    reached = next((record.ffts for record in default.history if record.objective <= goal.objective), None)
    return (
        scene,
        strength,
        f"{goal.objective:.6g} ({goal.iteration} iterations)",
        goal.ffts,
        f"{default.history[-1].objective:.6g}",
        default.history[-1].ffts,
        reached or "never",
        reached / goal.ffts if reached else "",
    )


def cost(frames):
    """CPU time and NumPy's peak memory for the whole call."""
    made = simulate("binary", 3, 100, frames)
    tracemalloc.start()
    began = time.process_time()
    result = solve(made)
    seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return frames, seconds, seconds / frames, peak, peak / frames, result.ffts // frames


def main():
    table(
        (
            "scene",
            "D/r0",
            "paper's objective",
            "its FFTs",
            "default's objective",
            "its FFTs",
            "FFTs to the paper's",
            "share",
        ),
        (
            against_the_paper(scene, strength, 100)
            for scene in ("binary", "satellite")
            for strength in (1.5, 3)
        ),
    )
    table(("T", "CPU s", "CPU s a frame", "MB", "MB a frame", "FFTs a frame"), map(cost, (4, 12, 40)))


if __name__ == "__main__":
    main()
