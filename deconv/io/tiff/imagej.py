"""What ImageJ means by the metadata of its TIFF files."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError

_KEPT = re.compile(r"[yztv]?unit|spacing|[xyz]origin|finterval|fps|mode|Info|Labels|LUTs")
_UNCALIBRATED = 20
_CURVES: dict[int, Callable[..., Any]] = {
    **dict.fromkeys(range(4), lambda x, *c: np.polynomial.polynomial.polyval(x, c)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
}
"""By the number that `cf` gives them."""


def kept_metadata(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """What still holds for the restored image. ImageJ's description is ASCII, with escapes for the rest."""
    kept = {key: value for key, value in metadata.items() if _KEPT.fullmatch(key)}
    for key in (key for key in kept if key.endswith("unit")):
        kept[key] = re.sub(r"[^ -~]", lambda found: f"\\u{ord(found[0]):04X}", str(kept[key]))
    return kept


def calibration(metadata: Mapping[str, Any], dtype: np.dtype) -> Callable[[Array], Array] | None:
    """From stored numbers to the values that ImageJ shows, if those differ."""
    kind = metadata.get("cf", _UNCALIBRATED)
    if kind == _UNCALIBRATED or dtype.kind not in "ui" or dtype.itemsize > 2:
        return None
    first = np.iinfo(dtype).min  # ImageJ holds signed pixels as unsigned ones, and calibrates those.
    try:
        terms = [float(metadata[f"c{i}"]) for i in range(6) if f"c{i}" in metadata]
        with np.errstate(all="ignore"):
            table = np.asarray(_CURVES[kind](np.arange(256.0**dtype.itemsize), *terms), np.float32)
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(
            f"its ImageJ calibration (cf={kind}) is not one that deconv knows; "
            "apply it with Image > Type > 32-bit, and save it again"
        ) from None
    return lambda stored: table[stored.astype(np.int32) - first]


def is_lookup_table(colours: Array) -> bool:
    """Whether a palette only tints a scale of brightness. A colour picture's palette jumps about."""
    return bool(np.abs(np.diff(colours.astype(float))).mean() < 0.03 * colours.max())
