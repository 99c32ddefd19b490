"""The ASDF extension of JWST's files, whose tree names the other extensions as the sources of its arrays."""

import re
from collections.abc import Iterable

from deconv.io.planes import INPUT_PREFIX

_END_OF_TREE = re.compile(rb"\r?\n\.\.\.\r?\n")
_BLOCK_INDEX = re.compile(rb"#ASDF BLOCK INDEX\r?\n%YAML[\s\d.%A-Z:!/a-z,\[\]-]*\0*$")
_KEY = rb"(\w+): (?=(?:&\w+ )?(?:!\S*ndarray\S*(?:(?!ndarray).){0,200}?|\{)source: .?fits:%b)"


def with_inputs_renamed(asdf: bytes, names: Iterable[str]) -> bytes:
    """The file with these extensions under their new names, and with their arrays under new keys, so that
    nothing takes them for the errors of the result: `err` becomes `input_err`.
    """
    end = _END_OF_TREE.search(asdf)
    tree, blocks = (asdf[: end.end()], asdf[end.end() :]) if end else (asdf, b"")
    prefix = INPUT_PREFIX.encode()
    for name in names:
        tree = re.sub(rb"fits:(?=%b\b)" % re.escape(name.encode()), b"fits:" + prefix, tree)
    tree = re.sub(rb"(?s)\b(?!%b)" % prefix.lower() + _KEY % prefix, prefix.lower() + rb"\1: ", tree)
    # The index is optional, and its offsets would be wrong now.
    return tree + _BLOCK_INDEX.sub(b"", blocks)
