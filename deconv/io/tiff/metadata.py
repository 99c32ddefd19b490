"""Names and pixel sizes in a TIFF file."""

import itertools
import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

from deconv.arrays import Shape

_MICROMETRES = {
    "pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3, "um": 1.0, "micron": 1.0,
    "micrometer": 1.0, "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6,
    "inch": 25400.0,
}  # fmt: skip
_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "um"}
_PRINTED = 50.0
"""Micrometres a pixel from which a bare resolution is that of a screen or a printer."""
_OME_KEPT = ("PhysicalSize", "TimeIncrement")
_CHANNEL_KEPT = ("Name", "Color", "Fluor", "Emission", "Excitation")
_PLANE_KEPT = ("Position", "DeltaT", "ExposureTime")


def ome_metadata(xml: str, index: int, axes: str, shape: Shape) -> dict[str, Any]:
    """What to write again with one image. Every value stays the text that it was."""
    images = ElementTree.fromstring(xml).findall("{*}Image")
    if index >= len(images) or (pixels := images[index].find("{*}Pixels")) is None:
        return {}
    texts = {key: images[index].findtext(f"{{*}}{key}") for key in ("AcquisitionDate", "Description")}
    metadata: dict[str, Any] = {k: v for k, v in (texts | {"Name": images[index].get("Name")}).items() if v}
    metadata |= {key: value for key, value in pixels.items() if key.startswith(_OME_KEPT)}
    metadata["Channel"] = [
        {key: value for key, value in channel.items() if key.startswith(_CHANNEL_KEPT)}
        for channel in pixels.findall("{*}Channel")
    ]
    planes = _planes(pixels, axes, shape)
    return metadata | ({"Plane": planes} if any(planes) else {})


def _planes(pixels: ElementTree.Element, axes: str, shape: Shape) -> list[dict[str, str]]:
    """The time and the stage's position of each stored plane. The file may list any, in any order."""
    stacked = [(letter, n) for letter, n in zip(axes, shape, strict=True) if letter not in "YXS"]
    if not {letter for letter, _ in stacked} <= set("TZC"):
        return []
    stated = {
        tuple(plane.get(f"The{letter}", "0").strip() for letter, _ in stacked): {
            key: value for key, value in plane.items() if key.startswith(_PLANE_KEPT)
        }
        for plane in pixels.findall("{*}Plane")
    }
    places = itertools.product(*(map(str, range(n)) for _, n in stacked))
    return [stated.get(place, {}) for place in places]


def spacing(metadata: Mapping[str, Any], resolution: tuple[float, float, int] | None) -> dict[str, float]:
    """Micrometres a pixel along X, Y and Z, from ImageJ's or OME's metadata or else the resolution."""
    steps = (
        *((1 / resolution[0], 1 / resolution[1]) if resolution else (None, None)),
        metadata.get("spacing"),
    )
    if "unit" in metadata:
        units = [metadata.get(f"{axis}unit", metadata["unit"]) for axis in "xyz"]
        return _in_micrometres(steps, units)
    stated = _in_micrometres(
        tuple(metadata.get(f"PhysicalSize{axis}") for axis in "XYZ"),
        [metadata.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ"],
    )
    bare = _in_micrometres(
        (*steps[:2], None), [_RESOLUTION_UNITS.get(resolution[2] if resolution else 0)] * 3
    )
    return stated or {axis: size for axis, size in bare.items() if size < _PRINTED}


def origin(metadata: Mapping[str, Any]) -> dict[str, float]:
    """The pixel at which each coordinate is zero."""
    places = {axis: metadata.get(f"{axis.lower()}origin") for axis in "XYZ"}
    return {axis: float(place) for axis, place in places.items() if isinstance(place, int | float)}


def _in_micrometres(sizes: tuple[Any, ...], units: list[Any]) -> dict[str, float]:
    found = {}
    for axis, size, unit in zip("XYZ", sizes, units, strict=True):
        name = re.sub(r"\\u([0-9a-f]{4})", lambda code: chr(int(code[1], 16)), str(unit).lower()).lower()
        name = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", name).replace("metre", "meter")
        try:
            value = float(size) * _MICROMETRES[name.removesuffix("s")]
        except (KeyError, TypeError, ValueError):
            continue
        if 0 < value < float("inf"):
            found[axis] = value
    return found
