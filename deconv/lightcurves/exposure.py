"""A frame that is opened only while it is measured, wherever that is done."""

from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Protocol

from deconv.blocks import Workers, one_blas_thread
from deconv.errors import InputError, SettingsError
from deconv.lightcurves.epoch import Epoch, measure_epoch
from deconv.lightcurves.scene import Scene
from deconv.model.fft import FFT
from deconv.psf.stars import NO_STARS
from deconv.restore.types import Observation, Progress
from deconv.settings.schema import Settings

UNREADABLE = "unreadable"
_BYTES_A_PIXEL = 190


class Exposure(Protocol):
    """It can be pickled."""

    @property
    def name(self) -> str: ...

    @property
    def mjd(self) -> float | None:
        """UTC, at mid-exposure."""

    @property
    def seconds(self) -> float | None: ...

    def opened(self, first: "Exposure | None") -> AbstractContextManager[tuple[Observation, Settings]]:
        """With the mapping by its WCS from the `first` frame, or else with the user's points."""


@dataclass(frozen=True)
class Measurement:
    """The work on one frame. Whatever is wrong with the frame becomes its status."""

    exposure: Exposure
    first: Exposure
    scene: Scene
    adds: bool = False

    def run(self, threads: int | None, progress: Progress | None) -> Epoch:
        with ExitStack() as stack:
            try:
                observation, settings = stack.enter_context(self.exposure.opened(self.first))
                check_plane(observation)
            except SettingsError:
                raise
            except (InputError, OSError) as error:
                return Epoch(why_not_opened(error))
            stack.enter_context(one_blas_thread())
            fft = FFT(Workers(threads), settings.fft)
            try:
                return measure_epoch(observation, self.exposure.seconds, self.scene, settings, fft, self.adds)
            except SettingsError:
                raise
            except InputError as error:
                return Epoch(str(error))
            except (
                ArithmeticError,
                ValueError,
                RuntimeError,
            ) as error:  # One frame must never end the night.
                return Epoch(f"the fit failed ({type(error).__name__}: {error})")


def check_plane(observation: Observation) -> None:
    observation.check()
    if len(observation.data.shape) != 2:
        raise InputError("a series is made of planes, and this is a volume; give a 2-D PSF")


def why_not_opened(error: Exception) -> str:
    return "cloudy or trailed: it shows no stars" if NO_STARS in str(error) else f"{UNREADABLE}: {error}"


def memory_of(scene: Scene) -> int:
    """Bytes that a measurement takes, on a frame as large as the scene."""
    return _BYTES_A_PIXEL * scene.extended.size
