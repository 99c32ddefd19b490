"""FITS and TIFF to and from frames. The only code that knows a header.

The names below load on first use, so that a run with nothing to do never imports NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deconv.io.frame import Facts, Frame, Image
    from deconv.io.read import open_frame, read_image
    from deconv.io.write import Extension, write_frame, write_images

__all__ = ["Extension", "Facts", "Frame", "Image", "open_frame", "read_image", "write_frame", "write_images"]

_HOMES = {"Facts": "frame", "Frame": "frame", "Image": "frame", "open_frame": "read", "read_image": "read"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'write')}"), name)
