"""One region of some frames, in memory: one noise unit, one flux, and aligned to the nearest pixel."""

from dataclasses import dataclass

from deconv.arrays import Array


@dataclass(frozen=True)
class Stack:
    """T frames in K channels. An image is `signal` x `unit` x its flux + its sky, moved by its shift."""

    signal: Array
    """(T, K, y, x); 0 where the weight is."""
    weight: Array
    """The inverse variance of `signal`."""
    unit: float
    sky: Array
    """The mean sky of the first channel, in image units."""
    fluxes: Array
    """(T, K), a first estimate."""
    fluxes_known: bool
    """They are exact, being the mean levels of a scene that fills the field."""
    shifts: Array
    """(T, K, 2), in whole pixels."""
    drift: Array
    """The mean of those shifts in the first channel, over the whole burst."""
    dark: bool
    """Much of the scene is empty sky, so that non-negativity constrains it."""
