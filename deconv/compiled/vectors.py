"""The lengths by which loops go through their arrays."""

from deconv.compiled.loop import inlined

LANES = 16
"""A loop over a multiple of this leaves nothing to be done one by one."""
RUN = 1024
"""Elements that stay in the fastest cache, and are added in their own precision before a sum goes on in
float64."""


@inlined
def rounded_up(count: int) -> int:
    """To a multiple of `LANES`."""
    return (count + LANES - 1) // LANES * LANES
