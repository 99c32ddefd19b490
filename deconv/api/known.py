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
    """Remove a known blur from an image or a volume.

    The noise and the background are measured, the PSF is corrected on any stars, and the regularisation is
    chosen by cross-validation, unless the settings say otherwise.

    Parameters
    ----------
    image : array_like, shape (y, x) or (z, y, x)
        Linear in the light, in any unit. NaN and masked pixels have weight zero. With `joint`, a sequence of
        frames of one object, which are aligned on their pixels.
    psf : array_like, str, dict or list, optional
        An array on the image's pixels, of any sum; anything that `--psf` takes, such as `"stars"` or
        `"moffat:3.5"` (FWHM in pixels); or the `psf` settings with either as their `source`. With `joint` it
        may be a list with an entry a frame. By default it is computed from `optics`.
    truth : array_like, optional
        The object without its background, in image units. It adds `error` to the history, and never affects
        the result.
    threads : int, optional
        By default, one for each core. The result does not depend on it.
    progress : callable, optional
        Called at each iteration with the name of the stage and a `Record`. It may raise to stop the run.
    **settings
        The sections of the settings, as in `prior={"smoothness": 2}`, and `joint=True`. `background`,
        `constraints.support` and the `variance`, `error`, `weight` and `mask` of `noise` may be arrays, or
        with `joint` lists of them.

    Returns
    -------
    Result
        The object plus the background, in image units, with every choice that was made.

    Raises
    ------
    InputError
        The image, the PSF or a plane cannot be used.
    SettingsError
        A setting is wrong, or cannot work with another.

    Examples
    --------
    Two stars 3 pixels apart, which a PSF of FWHM 4 pixels blends into one:

    >>> import numpy as np
    >>> import deconv
    >>> y, x = np.indices((64, 64))
    >>> def star(x0, y0, flux):
    ...     profile = 0.5 ** (((x - x0) ** 2 + (y - y0) ** 2) / 2**2)
    ...     return flux * profile / profile.sum()
    >>> light = star(30, 32, 60_000) + star(33, 32, 30_000) + star(12, 50, 80_000)
    >>> frame = np.random.default_rng(0).poisson(light + 100)
    >>> result = deconv.deconvolve(frame, "gaussian:4", output={"catalog": True})
    >>> result.converged, round(result.choices["background"].value)
    (True, 100)
    >>> [(round(row["x"]), round(row["y"]), round(row["flux"] / 1e4)) for row in result.catalog]
    [(12, 50, 8), (30, 32, 6), (33, 32, 3)]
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
