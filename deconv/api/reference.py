"""The reference of the Python interface, made from its numpydoc docstrings.

Renew it with `python -m deconv.api.reference > docs/api.md`.
"""

import ast
import dataclasses
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import deconv

_INTRODUCTION = """\
# Python

<!-- Made from the docstrings: python -m deconv.api.reference > docs/api.md -->

These are the public names of `deconv`, beside `__version__`. Every other name is private. Arrays are
indexed `[y, x]` or `[z, y, x]`, and the middle of the first pixel is at 0. *Image units* are those of the
array that is given.
"""
_TABLES = {"Parameters": "Parameter", "Attributes": "Attribute", "Returns": "Returns", "Raises": "Raises"}


def reference() -> str:
    """The text of docs/api.md."""
    names = dict.fromkeys([*deconv._HOMES, *deconv.__all__])
    entries = (_entry(name, getattr(deconv, name)) for name in names if name != "__version__")
    return "\n".join([_INTRODUCTION, *entries])


def sections(thing: Any) -> dict[str, str]:
    """The parts of a docstring by their headings; the first has none."""
    first, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    return {"": first.strip()} | {
        head: body.strip() for head, body in zip(rest[::2], rest[1::2], strict=True)
    }


def items(section: str) -> Iterator[tuple[str, str, str]]:
    """The name, the type and the meaning of each entry in a list such as Parameters."""
    for entry in filter(None, re.split(r"\n(?=\S)", section)):
        head, _, meaning = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        yield name, kind, " ".join(meaning.split())


def _entry(name: str, thing: Any) -> str:
    parts = sections(thing)
    blocks = [f"## deconv.{name}", *_signature(name, thing), parts.pop("")]
    if dataclasses.is_dataclass(thing) and "Attributes" not in parts:
        blocks.append(_table("Attribute", list(_commented_fields(thing))))
    for head, body in parts.items():
        if head in _TABLES:
            blocks.append(_table(_TABLES[head], list(items(body))))
        else:
            blocks.append(re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", body, flags=re.MULTILINE))
    return "\n\n".join(blocks) + "\n"


def _signature(name: str, thing: Any) -> list[str]:
    if not inspect.isfunction(thing):
        return []
    found = inspect.signature(thing)
    bare = [one.replace(annotation=one.empty) for one in found.parameters.values()]
    return [textwrap.indent(f"{name}{inspect.Signature(bare)}", "    ")]


def _table(head: str, rows: list[tuple[str, str, str]]) -> str:
    if not any(kind for _, kind, _ in rows):
        lines = [f"| {head} | Meaning |", "|---|---|"]
        return "\n".join([*lines, *(f"| `{name}` | {meaning} |" for name, _, meaning in rows)])
    lines = [f"| {head} | Type | Meaning |", "|---|---|---|"]
    return "\n".join([*lines, *(f"| `{name}` | {kind} | {meaning} |" for name, kind, meaning in rows)])


def _commented_fields(kind: Any) -> Iterator[tuple[str, str, str]]:
    """The fields of a class that have a string below them, and the first paragraph of that."""
    (tree,) = ast.parse(inspect.getsource(kind)).body
    for field, below in itertools.pairwise(ast.iter_child_nodes(tree)):
        match field, below:
            case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                yield name, "", " ".join(text.partition("\n\n")[0].split())


if __name__ == "__main__":
    print(reference(), end="")
