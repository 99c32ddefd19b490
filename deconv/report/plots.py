"""Pictures and line plots, as PNG bytes. Nothing here needs a display."""

import io
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from deconv.arrays import Array
from deconv.solvers.driver import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Without a home directory matplotlib makes do with a temporary one, and a quiet run must not hear of it.
logging.getLogger("matplotlib").setLevel(logging.ERROR)

_LABELS = {
    "iteration": "iteration",
    "ffts": "FFTs",
    "seconds": "seconds",
    "chi2": "reduced chi-square",
    "projected_gradient": "projected gradient / first",
    "step": "relative step",
    "error": "error",
}
Histories = Mapping[str, Sequence[Record]]


@dataclass(frozen=True)
class Stretch:
    """Maps values from `low` to `high` to 0..1: linear up to `knee` above `low`, logarithmic beyond."""

    low: float
    high: float
    knee: float = math.inf

    @classmethod
    def of(cls, *images: Array) -> "Stretch":
        """One stretch for all, with the black level and the knee taken from the first."""
        finite = [image[np.isfinite(image)].astype(float) for image in images]
        if not all(values.size for values in finite):
            return cls(0.0, 1.0)
        low, bright = np.percentile(finite[0], [0.5, 90]).tolist()
        high = max(float(np.percentile(values, 99.7)) for values in finite)
        span = high - low if high > low else (float(finite[0].max()) - low or 1.0)
        return cls(low, low + span, max(bright - low, span / 300))

    def __call__(self, values: Array) -> Array:
        level = (values.astype(float) - self.low) / (self.high - self.low)
        if self.knee < math.inf:
            gain = (self.high - self.low) / self.knee
            level = np.arcsinh(gain * level) / math.asinh(gain)
        return np.asarray(np.clip(level, 0, 1))


def picture(values: Array, stretch: Stretch, colours: str = "gray") -> bytes:
    """One picture element for each pixel, the first row at the bottom. Missing pixels are green."""
    from matplotlib import colormaps
    from matplotlib.image import imsave

    buffer = io.BytesIO()
    palette = colormaps[colours].with_extremes(bad="#5b9a6b")
    imsave(buffer, palette(stretch(values)[::-1], bytes=True), format="png")
    return buffer.getvalue()


def convergence(history: Sequence[Record]) -> bytes:
    """Each measure that the solver has, against the iteration."""
    measures = _measures({"": history}, ("chi2", "projected_gradient", "step", "error")) or ["chi2"]
    figure, axes = panels(1, len(measures))
    for panel, measure in zip(axes, measures, strict=True):
        curves(panel, {"": history}, "iteration", measure)
    return png(figure)


def comparison(histories: Histories) -> bytes:
    """The error (without a truth, the chi-square) and the projected gradient, against FFTs and seconds."""
    measures = [(_measures(histories, ("error",)) or ["chi2"])[0], "projected_gradient"]
    figure, axes = panels(2, 2, size=(5.0, 3.6))
    for index, panel in enumerate(axes):
        curves(panel, histories, ("ffts", "seconds")[index % 2], measures[index // 2])
        panel.set_xscale("log", nonpositive="mask")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return png(figure)


def alpha_curve(trials: Sequence[Mapping[str, Any]], chosen: float | None) -> bytes:
    """The score of each alpha that a rule tried, for each prior."""
    figure, (panel,) = panels(1, 1, size=(6.5, 3.0))
    for prior in dict.fromkeys(trial["prior"] for trial in trials):
        points = sorted(
            (t["alpha"], t["score"]) for t in trials if t["prior"] == prior and t["score"] is not None
        )
        panel.plot(*np.reshape(points, (-1, 2)).T, "o-", label=prior)
    if chosen:
        panel.axvline(chosen, color="0.3", linestyle="--", label="used")
    panel.set(xscale="log", xlabel="alpha", ylabel="score (lower is better)")
    figure.legend(loc="outside right upper", frameon=False)
    return png(figure)


def curves(panel: "Axes", histories: Histories, x: str, y: str) -> None:
    """One line for each history, on a logarithmic y axis."""
    drawn = False
    for index, (name, history) in enumerate(histories.items()):
        points = np.array([[getattr(record, x), getattr(record, y)] for record in history], float).reshape(
            -1, 2
        )
        points = points[points[:, 1] > 0]
        if y == "projected_gradient" and points.size:
            points[:, 1] /= points[0, 1]
        style = ("." if len(points) < 30 else "") + ("-", "--")[index // 10 % 2]
        panel.plot(*points.T, style, color=f"C{index % 10}", label=name)
        drawn |= bool(points.size)
    panel.set(xlabel=_LABELS[x], ylabel=_LABELS[y], yscale="log" if drawn else "linear")


def panels(rows: int, columns: int, size: tuple[float, float] = (3.6, 2.8)) -> tuple["Figure", list["Axes"]]:
    """A figure and its axes, row by row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: "Figure") -> bytes:
    """The figure, drawn."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _measures(histories: Histories, names: Sequence[str]) -> list[str]:
    return [
        name for name in names if any(getattr(r, name) for records in histories.values() for r in records)
    ]
