"""Every benchmark in turn, or those named: python -m benchmarks [NAME...]"""

import sys
from importlib import import_module

NAMES = (
    "quality",
    "real",
    "rings",
    "limb",
    "injection",
    "crowds",
    "floor",
    "saturated",
    "frames",
    "stars",
    "measuring",
    "joint",
    "series",
    "rules",
    "speed",
    "commands",
    "batch",
    "mosaic",
    "blind_contrast",
    "blind_changing",
    "blind_field",
    "blind_accuracy",
    "blind_solar",
    "blind_solvers",
)

names = sys.argv[1:] or NAMES
del sys.argv[1:]
for name in names:
    print(f"\n## {name}", flush=True)
    import_module(f"benchmarks.{name}").main()
