"""The entry point for Python callers."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv.arrays import Array
from deconv.errors import InputError, SettingsError
from deconv.optics.prepare import prepare_kernel
from deconv.optics.psf import Kernel
from deconv.restore.run import restore
from deconv.restore.types import Observation, Progress, Result
from deconv.settings.read import from_mapping
from deconv.settings.schema import Settings

_PLANES = {"noise": ("variance", "error", "weight", "mask"), "constraints": ("support",)}
"""Settings that name a file in YAML, and may be an array here."""


def deconvolve(
    image: ArrayLike,
    psf: ArrayLike | str | None = None,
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
    Bad input raises a `DeconvError`, which is a `ValueError`.
    """
    data = _real(image, "image")
    planes = _take_arrays(settings)
    blur: dict[str, Any] = dict(psf) if isinstance(psf, dict) else {"source": psf}
    values = _real(blur.pop("source"), "PSF") if np.ndim(blur.get("source", 0)) else None
    chosen = from_mapping({**settings, "psf": blur})
    if values is None:
        from deconv.pipeline.blur import load_kernel

        kernel = load_kernel(chosen, source=chosen.psf.source, data=data)
    else:
        oversample = 1.0 if chosen.psf.oversample == "auto" else chosen.psf.oversample
        kernel = prepare_kernel(values, centre=chosen.psf.centre, oversample=oversample, grid=chosen.psf.grid)
    if "background" in planes:
        chosen = chosen.model_copy(update={"background": "the array given"})
    observation = _observation(data, kernel, _read_files(chosen, planes) | planes)
    wanted = None if truth is None else _real(truth, "truth")
    return restore([observation], chosen, truth=wanted, threads=threads, progress=progress)


def _real(values: ArrayLike, name: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the {name} must be an array of real numbers, not of {array.dtype}")
    return np.where(np.ma.asarray(values).mask, np.nan, array) if np.ma.is_masked(values) else array


def _take_arrays(settings: dict[str, Any]) -> dict[str, Array]:
    """Move the arrays out of the settings."""
    planes = {}
    if np.ndim(settings.get("background", 0)):
        planes["background"] = _real(settings.pop("background"), "background")
    for section, keys in _PLANES.items():
        if isinstance(given := settings.get(section), dict):
            arrays = {key: _real(given[key], key) for key in keys if np.ndim(given.get(key, 0))}
            settings[section] = {key: value for key, value in given.items() if key not in arrays}
            planes |= arrays
    return planes


def _read_files(settings: Settings, given: dict[str, Array]) -> dict[str, Array]:
    names = {
        key: getattr(getattr(settings, section), key) for section, keys in _PLANES.items() for key in keys
    }
    names["background"] = settings.background
    files = {
        k: name for k, name in names.items() if isinstance(name, str) and name != "auto" and k not in given
    }
    if not files:
        return {}
    from deconv.io import read_image

    return {key: read_image(name)[0] for key, name in files.items()}


def _observation(data: Array, kernel: Kernel, planes: dict[str, Array]) -> Observation:
    observation = Observation(
        data, kernel, background=planes.get("background"), support=planes.get("support")
    )
    if "mask" in planes:
        observation = replace(observation, bad=planes["mask"] != 0)
    powers = {key: power for key, power in (("variance", 1), ("error", 2), ("weight", -1)) if key in planes}
    if len(powers) > 1:
        raise SettingsError("noise: give only one of variance, error and weight")
    for key, power in powers.items():
        plane = planes[key].astype(np.float64)
        variance = np.where(plane > 0, plane, np.nan) ** power
        observation = replace(
            observation,
            variance=variance,
            variance_source=f"noise.{key}",
            variance_is_relative=key == "weight",
        )
    return observation
