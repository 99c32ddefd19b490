"""Arrays among the arguments of the Python entry points."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv.arrays import Array
from deconv.errors import InputError, SettingsError
from deconv.psf.kernel import Kernel
from deconv.restore.types import Observation
from deconv.settings.schema import Settings

_PLANES = {"noise": ("variance", "error", "weight", "mask"), "constraints": ("support",)}
"""Settings that name a file in YAML, and may be an array here."""


def _is_single(array: Array) -> bool:
    """Only a type that may or may not fit float32 has its values looked at."""
    if array.itemsize <= (4 if array.dtype.kind == "f" else 2):
        return True
    if array.dtype.newbyteorder("=") == np.float64:
        return False
    with np.errstate(over="ignore"):
        return np.array_equal(array.astype(np.float32), array, equal_nan=True)


def real_array(values: ArrayLike, name: str) -> Array:
    """In C's order and this machine's byte order, as float64 if it is that or float32 would round it."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the {name} must be an array of real numbers, not of {array.dtype}")
    array = np.asarray(array, np.float32 if _is_single(array) else np.float64, order="C")
    if not np.ma.is_masked(values):
        return array
    return np.ascontiguousarray(np.where(np.ma.getmask(values), np.nan, array))


def for_each_frame(images: Any, psf: Any, settings: dict[str, Any]) -> list[tuple[Any, Any, dict[str, Any]]]:
    """Each frame with its PSF and its settings. Lists of arrays or of PSFs are shared out."""
    frames = list(images) if np.iterable(images) else []
    if not frames or any(np.ndim(frame) < 2 for frame in frames):
        raise InputError("with joint, the image must be a sequence of frames, each with two or three axes")

    def own(value: Any, number: int, name: str) -> Any:
        if isinstance(value, dict):
            return {key: own(item, number, key) for key, item in value.items()}
        is_list = isinstance(value, list | tuple) or np.ndim(value) > np.ndim(frames[0])
        if not is_list or not len(value):
            return value
        if np.ndim(value[0]) < np.ndim(frames[0]) and not (
            name == "psf" and isinstance(value[0], str | dict)
        ):
            return value
        if len(value) != len(frames):
            raise InputError(
                f"{name} has {len(value)} entries for {len(frames)} frames; give one, or one for each"
            )
        return value[number]

    return [
        (frame, psf if isinstance(psf, dict) else own(psf, number, "psf"), own(settings, number, ""))
        for number, frame in enumerate(frames)
    ]


def take_arrays(settings: dict[str, Any]) -> dict[str, Array]:
    """Move the arrays out of the settings."""
    planes = {}
    if np.ndim(settings.get("background", 0)):
        planes["background"] = real_array(settings.pop("background"), "background")
    for section, keys in _PLANES.items():
        if isinstance(given := settings.get(section), dict):
            arrays = {key: real_array(given[key], key) for key in keys if np.ndim(given.get(key, 0))}
            settings[section] = {key: value for key, value in given.items() if key not in arrays}
            planes |= arrays
    return planes


def read_files(settings: Settings, given: dict[str, Array]) -> dict[str, Array]:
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


def make_observation(data: Array, kernel: Kernel, planes: dict[str, Array]) -> Observation:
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
