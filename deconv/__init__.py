"""Remove blur from telescope and microscope images."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from deconv.errors import DeconvError
from deconv.version import __version__

if TYPE_CHECKING:
    from deconv.api.curves import SeriesResult, series
    from deconv.api.known import deconvolve
    from deconv.api.unknown import blind
    from deconv.restore.types import Result

__all__ = ["DeconvError", "Result", "SeriesResult", "__version__", "blind", "deconvolve", "series"]

_HOMES = {
    "Result": "deconv.restore.types",
    "blind": "deconv.api.unknown",
    "deconvolve": "deconv.api.known",
    "series": "deconv.api.curves",
    "SeriesResult": "deconv.api.curves",
}


def __getattr__(name: str) -> Any:
    # On first use, so that the command line starts without NumPy.
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'deconv' has no attribute {name!r}")
