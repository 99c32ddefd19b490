"""Loops as machine code, which needs no compiler on the machine.

Numba translates a loop, in a process of its own, when it first meets a set of types, and the code is stored.
Later runs only link that code, which spares them the second and the 100 MB that Numba takes to start.

A loop releases the GIL, and `blocks.Workers` shares it out. It takes numbers, C-ordered arrays and named
tuples of those, and gives one number or nothing. It cannot allocate, and one that could raise is refused.
With DECONV_PYTHON_LOOPS=1 in the environment every loop runs as Python, for a debugger.
"""

from deconv.compiled.arithmetic import entry, log_ratio
from deconv.compiled.compilers import compiling
from deconv.compiled.loop import compiled, inlined
from deconv.compiled.vectors import LANES, RUN, rounded_up

__all__ = ["LANES", "RUN", "compiled", "compiling", "entry", "inlined", "log_ratio", "rounded_up"]
