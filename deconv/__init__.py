"""Remove blur from telescope and microscope images."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from deconv.errors import DeconvError, InputError, SettingsError
from deconv.version import __version__

if TYPE_CHECKING:
    from deconv.api.curves import SeriesResult, series
    from deconv.api.known import deconvolve
    from deconv.api.unknown import blind
    from deconv.diversity.result import BlindResult, PatchWavefronts
    from deconv.psf.kernel import Kernel
    from deconv.restore.types import Choice, Result
    from deconv.solvers.driver import Record

__all__ = [
    "BlindResult",
    "Choice",
    "DeconvError",
    "InputError",
    "Kernel",
    "PatchWavefronts",
    "Record",
    "Result",
    "SeriesResult",
    "SettingsError",
    "__version__",
    "blind",
    "deconvolve",
    "series",
]

_HOMES = {
    "deconvolve": "deconv.api.known",
    "Result": "deconv.restore.types",
    "Choice": "deconv.restore.types",
    "Record": "deconv.solvers.driver",
    "Kernel": "deconv.psf.kernel",
    "series": "deconv.api.curves",
    "SeriesResult": "deconv.api.curves",
    "blind": "deconv.api.unknown",
    "BlindResult": "deconv.diversity.result",
    "PatchWavefronts": "deconv.diversity.result",
}
"""In the order of the reference."""


def __getattr__(name: str) -> Any:
    # On first use, so that the command line starts without NumPy.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'deconv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
