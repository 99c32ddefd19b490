"""Small restorations that between them call every compiled loop, with the types that real runs give it.

`python -m deconv.api.rehearsal` rewrites the list of the loops that a default run calls.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from deconv.api.known import deconvolve
from deconv.arrays import Array
from deconv.compiled import loop, variants
from deconv.model.priors import PRIORS

_FWHM = 3.0
_BLUR = f"gaussian:{_FWHM}"


def default_run() -> None:
    """A frame of stars, a galaxy and a few dead pixels, with nothing set."""
    deconvolve(_frame(), _BLUR, threads=1)


def other_runs() -> Iterator[tuple[str, Callable[[], object]]]:
    """Each with a few words on what it adds."""
    frame, plane = _frame(), _spot(np.arange(13.0), 6, _FWHM)
    volume = np.array([frame[:32, :32]] * 8), np.einsum("i,j,k", plane[3:-3], plane, plane)
    measured = {"resolution": 2.0, "errors": True, "catalog": True, "upsample": 2}
    support = {"constraints": {"support": np.pad(np.ones((92, 92)), 2)}}
    for precision in ("float32", "float64"):
        run: Any = partial(deconvolve, threads=1, precision=precision, stop={"iterations": 8})
        runs = {
            "a PSF from the stars": partial(run, frame, "stars", output=measured),
            "clipped stars": partial(run, np.minimum(frame, 3000), _BLUR),
            "Gaussian noise": partial(run, frame, _BLUR, noise={"model": "gaussian"}),
            "joint frames": partial(run, [frame, _frame(2.4)], _BLUR, joint=True, output=measured),
            "volumes": partial(run, *volume),
            "a support": partial(run, frame, _BLUR, **support),
            "Richardson-Lucy": partial(run, frame, _BLUR, solver={"name": "rl"}),
            "Richardson-Lucy on a support": partial(run, frame, _BLUR, solver={"name": "rl"}, **support),
        }
        for name in PRIORS:
            runs[f"the prior {name}"] = partial(
                run, frame[:32, :32], _BLUR, prior={"name": name, "alpha": 0.01}
            )
        yield from ((f"{name} in {precision}", one) for name, one in runs.items())


def usual_variants() -> str:
    """What belongs in `variants.USUAL`, if this process has called no loop before."""
    default_run()
    return "".join(f"{line}\n" for _, line in loop.IN_USE)


def _frame(shift: float = 0.0) -> Array:
    rng, pixels = np.random.default_rng(0), np.arange(96.0)
    places = 12 + 24 * np.indices((4, 4)).reshape(2, -1).T + rng.uniform(-3, 3, (16, 2))
    sources = [*zip(places + shift, np.geomspace(2e3, 2e5, 16), [_FWHM] * 16, strict=True)]
    sources += [(places[5] + shift + 2, 2e4, _FWHM), ((48 + shift, 48 + shift), 1e5, 12.0)]
    light = sum(
        flux * np.outer(*(_spot(pixels, at, width) for at in place)) for place, flux, width in sources
    )
    frame = np.array(rng.poisson(light + 100), np.float32)
    frame[20:22, 30] = np.nan
    return frame


def _spot(pixels: Array, middle: float, fwhm: float) -> Array:
    profile = np.exp(-4 * np.log(2) * ((pixels - middle) / fwhm) ** 2)
    return np.asarray(profile / profile.sum())


if __name__ == "__main__":
    variants.USUAL.write_text(usual_variants())
