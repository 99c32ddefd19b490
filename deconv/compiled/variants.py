"""A loop for one set of types, as a line of text by which another process can find it."""

import ast
import importlib
import json
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from deconv.compiled.arguments import Kind, is_array

USUAL = Path(__file__).with_name("usual.jsonl")
"""The variants that a default run links, in order. `python -m deconv.api.rehearsal` writes it. It only says
what to compile ahead of need, so a line that is stale or missing costs time and nothing else."""


def as_line(loop: Any, kinds: Sequence[Kind]) -> str:
    return json.dumps([_name(loop), *map(_encoded, kinds)])


def from_line(line: str) -> tuple[Any, tuple[Kind, ...]]:
    """The loop and the kinds of its arguments. This imports their modules."""
    name, *kinds = json.loads(line)
    return _named(name), tuple(map(_decoded, kinds))


def _name(value: Any) -> str:
    return f"{value.__module__}:{value.__qualname__}"


def _named(name: str) -> Any:
    module, _, path = name.partition(":")
    return reduce(getattr, path.split("."), importlib.import_module(module))


def _encoded(kind: Kind) -> Any:
    if is_array(kind):
        return [str(kind[0]), kind[1]]
    return [_name(kind[0]), list(map(_encoded, kind[1]))] if isinstance(kind, tuple) else np.dtype(kind).name


def _decoded(kind: Any) -> Kind:
    if isinstance(kind, str):
        return np.dtype(kind).type
    text, rest = kind
    if isinstance(rest, list):
        return _named(text), tuple(map(_decoded, rest))
    return np.dtype(ast.literal_eval(text) if text[0] in "[{" else text), rest
