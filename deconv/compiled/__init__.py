"""Loops as machine code, which needs no compiler on the machine.

Numba translates a loop when it first meets a set of types, and the code is stored. Later runs only link that
code, which spares them the half second and the 100 MB that Numba takes to start.

A loop releases the GIL, and `blocks.Workers` shares it out. It takes numbers, C-ordered arrays and named
tuples of those, and gives one number or nothing. It cannot allocate or raise.
"""

from deconv.compiled.arithmetic import entry, log_ratio
from deconv.compiled.loop import compiled, inlined

__all__ = ["compiled", "entry", "inlined", "log_ratio"]
