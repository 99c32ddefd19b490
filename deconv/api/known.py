"""`deconv.deconvolve`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv.api.arguments import for_each_frame, make_observation, read_files, real_array, take_arrays
from deconv.blocks import usable_cores
from deconv.compiled import compiling
from deconv.errors import SettingsError
from deconv.psf.prepare import prepare_kernel
from deconv.restore.run import restore
from deconv.restore.types import Observation, Progress, Result
from deconv.settings.read import from_mapping
from deconv.settings.schema import Settings


def deconvolve(
    image: ArrayLike | Sequence[ArrayLike],
    psf: ArrayLike | str | dict[str, Any] | Sequence[Any] | None = None,
    *,
    truth: ArrayLike | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Remove a known blur from a 2-D or 3-D array. NaN and masked pixels have weight zero.

    `psf` is an array, anything that `--psf` takes, or a mapping of the `psf` settings whose `source` is
    either. The other keywords are the sections of the settings, as in `prior={"alpha": 1e-3}`. `background`,
    `constraints.support` and the `variance`, `error`, `weight` and `mask` of `noise` may be arrays.

    With `joint=True`, or the `joint` section, `image` is a sequence of frames of one object, which are
    aligned on their pixels. `psf` and each of those arrays may then be a list with an entry a frame.
    Bad input raises a `DeconvError`, which is a `ValueError`.
    """
    joint = settings.pop("joint", None)
    frames = [(image, psf, settings)]
    if joint is True or isinstance(joint, dict):
        frames = for_each_frame(image, psf, settings | ({} if joint is True else {"joint": joint}))
    elif joint:
        raise SettingsError(f"joint must be True or a mapping such as {{'align': 'none'}}, not {joint!r}")
    observations, chosen = zip(*(_observe(*frame) for frame in frames), strict=True)
    wanted = None if truth is None else real_array(truth, "truth")
    with compiling((threads or usable_cores()) - 1):
        return restore(observations, chosen[0], truth=wanted, threads=threads, progress=progress)


def _observe(image: Any, psf: Any, settings: dict[str, Any]) -> tuple[Observation, Settings]:
    data = real_array(image, "image")
    planes = take_arrays(settings)
    blur: dict[str, Any] = dict(psf) if isinstance(psf, dict) else {"source": psf}
    values = real_array(blur.pop("source"), "PSF") if np.ndim(blur.get("source", 0)) else None
    chosen = from_mapping({**settings, "psf": blur})
    if values is None:
        from deconv.loading.psf_choice import Target
        from deconv.loading.psf_source import load_kernel

        kernel = load_kernel(chosen, source=chosen.psf.source, data=data, target=Target(data.shape[-2:]))
    else:
        oversample = 1.0 if chosen.psf.oversample == "auto" else chosen.psf.oversample
        kernel = prepare_kernel(values, centre=chosen.psf.centre, oversample=oversample, grid=chosen.psf.grid)
    if "background" in planes:
        chosen = chosen.model_copy(update={"background": "the array given"})
    observation = make_observation(data, kernel, read_files(chosen, planes) | planes)
    if entries := chosen.prior.known_points:
        from deconv.loading.known_points import known_points

        observation = replace(observation, known=known_points(entries, data.shape[-2:], lambda _: None))
    return observation, chosen
