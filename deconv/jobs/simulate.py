"""`deconv simulate` from its options to a folder of files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from deconv import io
from deconv.arrays import Array
from deconv.errors import InputError, SettingsError
from deconv.io.atomic import Staging
from deconv.loading.instrument import load_instrument
from deconv.loading.psf_source import READY, load_kernel
from deconv.optics.units import in_diameters
from deconv.outputs.overwrite import check_replaceable
from deconv.settings.files import split_extension, with_value
from deconv.settings.schema import Settings
from deconv.simulate.atmosphere import Atmosphere, DiversitySet, observe, pupil_grid
from deconv.simulate.camera import Camera, convolve
from deconv.simulate.scenes import SCENES
from deconv.version import __version__

_DEFAULT_PSF = "moffat:4"
_DEFAULT_STRENGTH = 3.0
_SETTINGS = "settings.yaml"


@dataclass(frozen=True)
class Order:
    """What to simulate. None is a value that follows from the others."""

    scene: str
    size: int | None = None
    photons: float | None = None
    read_noise: float = 3.0
    noise_percent: float | None = None
    turbulence: float | None = None
    frames: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class _Product:
    """The images by file name, the settings that restore them, and how to ask for that."""

    files: dict[str, list[io.Extension]]
    settings: dict[str, Any]
    command: str
    inputs: Sequence[str]


def simulate(order: Order, settings: Settings, folder: Path, overwrite: bool = False) -> list[str]:
    """Write the data, the PSF, the truth and a settings file. Gives lines to print."""
    diverse = settings.diversity.defocus is not None
    if settings.diversity.phase is not None:
        raise SettingsError("simulate takes its diversity as defocus alone; give --defocus, such as 0,1")
    if order.frames is not None and not diverse:
        raise SettingsError("--frames belongs to a data set for `deconv blind`; add --defocus 0,1")
    if settings.psf.source is not None and (diverse or order.turbulence is not None):
        raise SettingsError("--psf gives the whole blur, so it cannot go with --turbulence or --defocus")
    background = 0.0 if settings.background == "auto" else settings.background
    if isinstance(background, str) or background < 0:
        raise SettingsError("simulate needs a background that is a number of electrons, at least 0")

    scene = _scene(order, 128 if diverse else 256)
    photons = order.photons or (1e6 if order.scene == "binary" else 1e3 * scene.size)
    camera = Camera(photons, order.read_noise, background, order.noise_percent)
    product = (_diversity_set if diverse else _single_frame)(scene, camera, order, settings)

    paths = [folder / name for name in (*product.files, _SETTINGS)]
    check_replaceable(
        paths, settings, [] if order.scene in SCENES else [split_extension(order.scene)[0]], overwrite
    )
    folder.mkdir(parents=True, exist_ok=True)
    history = [f"deconv {__version__} simulate: {Path(order.scene).name}, seed {order.seed}"]
    with Staging() as staging:
        for name, extensions in product.files.items():
            io.write_images(folder / name, extensions, history, staging=staging)
        YAML(pure=True).dump(product.settings, staging.add(folder / _SETTINGS))
    inputs = " ".join(str(folder / name) for name in product.inputs)
    return [
        f"wrote {', '.join(path.name for path in paths)} in {folder}; restore them with",
        f"  deconv {product.command} {inputs} -c {folder / _SETTINGS} --truth {folder / 'truth.fits'}",
    ]


def _scene(order: Order, usual_size: int) -> Array:
    """The object, with a sum of 1."""
    if order.scene in SCENES:
        return SCENES[order.scene]((order.size or usual_size,) * 2, order.seed)
    if not split_extension(order.scene)[0].exists():
        raise SettingsError(f"{order.scene} is no file and no scene; the scenes are {', '.join(SCENES)}")
    if order.size is not None:
        raise SettingsError("--size belongs to the drawn scenes; an image keeps its own size")
    image = np.squeeze(io.read_image(order.scene)[0]).astype(np.float64)
    image = np.where(np.isfinite(image), np.maximum(image, 0), 0)
    if image.ndim not in (2, 3) or not image.any():
        raise InputError(f"{order.scene}: a scene needs two or three axes and some positive pixels")
    return np.asarray(image / image.sum())


def _single_frame(scene: Array, camera: Camera, order: Order, settings: Settings) -> _Product:
    if order.turbulence is not None:
        made = _through_air(scene, camera, order, settings, [0.0], 1)[0]
        data, psf, sigma = made.data[0, 0], made.psfs[0, 0], made.sigma
    else:
        source = settings.psf.source or (None if settings.optics.model_fields_set else _DEFAULT_PSF)
        kernel = load_kernel(settings, source=source, data=scene)
        if kernel.grid or kernel.values.ndim != scene.ndim:
            raise SettingsError(f"simulate needs one PSF with {scene.ndim} axes, as the scene has")
        psf = kernel.values
        blurred = convolve(scene * camera.photons, psf, settings.boundary == "periodic")
        data, sigma = camera.expose(blurred, np.random.default_rng(order.seed)), camera.sigma(blurred)
    files = {
        "data.fits": [_image(data, settings)],
        "psf.fits": [_image(psf, settings, cards={READY: (True, "unit sum, origin at index n//2")})],
        "truth.fits": [_image(scene * camera.photons, settings)],
    }
    return _Product(
        files, {"psf": {"source": "psf.fits"}} | _known(camera, sigma, settings), "run", ["data.fits"]
    )


def _diversity_set(scene: Array, camera: Camera, order: Order, settings: Settings) -> _Product:
    waves = settings.diversity.defocus or [0.0]
    made, sampling = _through_air(scene, camera, order, settings, waves, order.frames or 4)
    channels = {f"channel{k}.fits": [_image(made.data[:, k], settings)] for k in range(len(waves))}
    truth = [
        _image(made.truth, settings),
        _image(made.psfs, settings, "PSF"),
        _image(made.phases, settings, "PHASE", {"BUNIT": "rad"}),
        _image(made.pupil, settings, "PUPIL"),
    ]
    optics: dict[str, Any] = {"sampling": sampling}
    optics |= (
        {"pupil": "truth.fits[PUPIL]"}
        if settings.optics.pupil
        else {"obstruction": settings.optics.obstruction}
    )
    return _Product(
        channels | {"psf.fits": [_image(made.psfs, settings)], "truth.fits": truth},
        {"optics": optics, "diversity": {"defocus": list(waves)}} | _known(camera, made.sigma, settings),
        "blind",
        list(channels),
    )


def _through_air(
    scene: Array, camera: Camera, order: Order, settings: Settings, waves: Sequence[float], frames: int
) -> tuple[DiversitySet, float]:
    """The frames, and their sampling. The phase of `optics` is an aberration that they all share."""
    if scene.ndim != 2:
        raise SettingsError("turbulence and defocus need a scene with two axes")
    telescope = load_instrument(with_value(settings, ("diversity", "defocus"), None), 1)
    strength, given = order.turbulence, settings.turbulence
    if strength is None:
        strength = (
            _DEFAULT_STRENGTH
            if given.r0 == "auto"
            else 1 / in_diameters("turbulence.r0", given.r0, settings.optics)
        )
    atmosphere = Atmosphere(strength)
    if given.outer_scale != "auto":
        atmosphere = Atmosphere(
            strength, in_diameters("turbulence.outer_scale", given.outer_scale, settings.optics)
        )
    made = observe(
        scene,
        atmosphere,
        camera,
        frames=frames,
        waves=waves,
        aperture=telescope.aperture,
        sampling=telescope.sampling,
        static=telescope.diversity[0](pupil_grid(scene.shape, telescope.sampling)),
        periodic=settings.boundary == "periodic",
        seed=order.seed,
    )
    return made, telescope.sampling


def _known(camera: Camera, sigma: float, settings: Settings) -> dict[str, Any]:
    """The settings that say how the frames were recorded."""
    noise = {"model": "poisson", "gain": 1.0, "read_noise": sigma}
    if camera.percent is not None:
        noise = {"model": "gaussian", "sigma": sigma or "auto"}
    return {"noise": noise, "background": camera.background, "boundary": settings.boundary}


def _image(
    values: Array, settings: Settings, name: str = "", cards: dict[str, Any] | None = None
) -> io.Extension:
    return io.Extension(values.astype(settings.precision), name, cards or {})
