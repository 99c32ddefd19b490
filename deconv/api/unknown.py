"""The entry point for Python callers when the blur is unknown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv.api.arguments import make_observation, read_files, real_array, take_arrays
from deconv.arrays import Array
from deconv.diversity.result import BlindResult
from deconv.diversity.run import restore_blind
from deconv.errors import InputError
from deconv.loading.instrument import load_instrument
from deconv.psf.kernel import Kernel
from deconv.restore.types import Progress
from deconv.settings.read import from_mapping


def blind(
    channels: Sequence[ArrayLike] | ArrayLike,
    *,
    truth: ArrayLike | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> BlindResult:
    """Recover one object and the wavefront of each frame by phase diversity.

    Parameters
    ----------
    channels : sequence of array_like, each of shape (y, x) or (T, y, x)
        For each of K channels, one frame or a cube of T frames. NaN and masked pixels have weight zero.
    truth : array_like, optional
        The object without its background, in image units. It never affects the result.
    threads : int, optional
        By default, one for each core.
    progress : callable, optional
        Called at each iteration with the name of the stage and a `Record`. It may raise to stop the run.
    **settings
        The sections of the settings, as in `diversity={"defocus": [0, 1]}` (waves peak-to-valley) and
        `optics={"sampling": 2}` (pixels per lambda/D). `optics.pupil`, `optics.phase` and the items of
        `diversity.phase` may be arrays. So may the planes that `deconvolve` takes, with the shape of a frame,
        of a channel, or (K, T, y, x).

    Returns
    -------
    BlindResult
        The object plus the background, in the first channel's units, and the blur of each frame.

    Raises
    ------
    InputError
        The frames cannot be used.
    SettingsError
        A setting is wrong, or cannot work with another.

    Examples
    --------
    A star through 0.5 radians rms of astigmatism (Noll's mode 6), in focus and one wave out of it:

    >>> import numpy as np
    >>> import deconv
    >>> v, u = (np.indices((64, 64)) - 32) / 16
    >>> def frame(defocus):
    ...     phase = 0.5 * 6**0.5 * (u**2 - v**2) + 2 * np.pi * defocus * (u**2 + v**2)
    ...     psf = np.abs(np.fft.fftshift(np.fft.ifft2((u**2 + v**2 < 1) * np.exp(1j * phase)))) ** 2
    ...     return np.random.default_rng(defocus).poisson(1e6 * psf / psf.sum() + 10)
    >>> result = deconv.blind([frame(0), frame(1)], diversity={"defocus": [0, 1]}, optics={"sampling": 2})
    >>> result.choices["fit"].value, round(float(result.zernike[0, 6 - 1]), 1)
    ('good', 0.5)
    """
    cubes = _cubes(channels)
    planes, arrays = take_arrays(settings), _take_optics(settings)
    chosen = from_mapping(settings)
    if "background" in planes:
        chosen = chosen.model_copy(update={"background": "the array given"})
    planes = {
        key: _broadcast(key, plane, cubes) for key, plane in (read_files(chosen, planes) | planes).items()
    }
    unknown = Kernel(np.ones((1, 1)))
    observations = [
        [
            make_observation(cube[t], unknown, {key: plane[k, t] for key, plane in planes.items()})
            for k, cube in enumerate(cubes)
        ]
        for t in range(cubes.shape[1])
    ]
    return restore_blind(
        observations,
        load_instrument(chosen, len(cubes), arrays=arrays),
        chosen,
        truth=None if truth is None else real_array(truth, "truth"),
        threads=threads,
        progress=progress,
    )


def _cubes(channels: Any) -> Array:
    """(K, T, y, x)."""
    arrays = [real_array(channel, "channel") for channel in channels] if np.iterable(channels) else []
    if not arrays or any(a.ndim not in (2, 3) or not a.size for a in arrays):
        raise InputError("give a list of channels, each one frame (y, x) or a cube of frames (T, y, x)")
    arrays = [a.reshape(-1, *a.shape[-2:]) for a in arrays]
    if len({a.shape for a in arrays}) > 1:
        shapes = " and ".join(str(a.shape) for a in arrays)
        raise InputError(
            f"the channels have the shapes {shapes}; each must hold the same frames of one field"
        )
    return np.array(arrays)


def _broadcast(name: str, plane: Array, cubes: Array) -> Array:
    try:
        return np.broadcast_to(plane, cubes.shape)
    except ValueError:
        raise InputError(f"the {name} has the shape {plane.shape} and the channels {cubes.shape}") from None


def _take_optics(settings: dict[str, Any]) -> dict[str, Array]:
    """Replace each array in the optical settings by a name, and give the arrays by those names."""
    arrays: dict[str, Array] = {}

    def named(value: Any, name: str) -> Any:
        if not np.ndim(value):
            return value
        arrays[name] = real_array(value, name)
        return name

    if isinstance(optics := settings.get("optics"), Mapping):
        settings["optics"] = {k: named(v, k) if k in ("pupil", "phase") else v for k, v in optics.items()}
    diversity = settings.get("diversity")
    if isinstance(diversity, Mapping) and isinstance(
        phases := diversity.get("phase"), list | tuple | np.ndarray
    ):
        names = [named(phase, f"phase of channel {k}") for k, phase in enumerate(phases)]
        settings["diversity"] = {**diversity, "phase": names}
    return arrays
