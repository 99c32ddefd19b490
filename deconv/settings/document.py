"""YAML 1.2 text to plain values that remember their lines."""

import codecs
import re
import warnings
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from deconv.errors import SettingsError

MAX_BYTES = 256 * 1024
MAX_VALUES = 20_000
"""Counted with every alias written out."""
MAX_DEPTH = 16

_LONGEST_NUMBER = 100
_CORE = "tag:yaml.org,2002:"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = "\ufffd"


class Table(dict[Any, Any]):
    """A mapping that knows the line of each key."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[Any, int] = {}


def read_document(path: Path) -> Any:
    """The contents of a YAML file; None if it is empty."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"{path}: cannot read the settings: {error.strerror}; check the name") from None
    if len(raw) > MAX_BYTES:
        raise SettingsError(f"{path}: larger than the limit of {MAX_BYTES // 1024} KiB for a settings file")
    return parse(_decode(raw), str(path))


def parse(text: str, name: str) -> Any:
    """The value of YAML text. `name` starts every message."""
    # Word processors and web pages put no-break spaces where the eye sees indentation.
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a\0")
    reader = _Reader(name, text.split("\n"))
    reader.refuse_deep_brackets(text)
    try:
        with warnings.catch_warnings(action="ignore"):
            node = reader.yaml.compose(text)
    except MarkedYAMLError as error:
        raise reader.syntax_error(error) from None
    except (YAMLError, AssertionError, ValueError, OverflowError):
        raise SettingsError(f"{name}: this is not YAML text; save it as plain text in UTF-8") from None
    except RecursionError:
        raise SettingsError(f"{name}: nested deeper than the limit of {MAX_DEPTH} levels") from None
    return None if node is None else reader.value(node, ())


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if len(raw) > 1 and (raw[0] == 0) != (raw[1] == 0):
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    # A legacy code page does no harm in a comment. In a value it is refused, since it cannot be told which.
    return raw.decode("utf-8-sig", "replace")


@dataclass
class _Reader:
    name: str
    lines: list[str]
    count: int = 0

    def __post_init__(self) -> None:
        self.yaml = YAML(typ="safe", pure=True)

    def error(self, line: int, key: tuple[str, ...], message: str) -> SettingsError:
        return SettingsError(f"{self.name}, line {line + 1}: {'.'.join(key)}{': ' if key else ''}{message}")

    def refuse_deep_brackets(self, text: str) -> None:
        # The scanner's time grows with the square of the depth, so this cannot wait for the tree.
        depth = 0
        for found in re.finditer(r"#.*|[\[\]{}]", text):
            depth = max(0, depth + (found[0] in "[{") - (found[0] in "]}"))
            if depth > 4 * MAX_DEPTH:
                line = text.count("\n", 0, found.start())
                raise self.error(line, (), f"nested deeper than the limit of {MAX_DEPTH} levels")

    def syntax_error(self, error: MarkedYAMLError) -> SettingsError:
        mark = error.problem_mark or error.context_mark
        number = min(mark.line if mark else 0, len(self.lines) - 1)
        line = self.lines[number].split(" #")[0]
        key = tuple(re.findall(r"^\s*([\w.-]+)\s*:", line))
        if "\t" in line:
            return self.error(number, key, "a tab is not allowed here; use spaces")
        if re.search(r"\{\w+\}", line):
            return self.error(number, key, 'put a template in quotes, as in "{stem}_psf.fits"')
        if "escape" in str(error.problem):
            return self.error(number, key, "a backslash in double quotes is an escape; use single quotes")
        if "single document" in str(error.context):
            return self.error(number, (), "a second document starts here; keep one")
        return self.error(number, key, f"not valid YAML ({error.problem}); check colons and indentation")

    def value(self, node: Node, key: tuple[str, ...], depth: int = 0) -> Any:
        self.count += 1
        line = node.start_mark.line
        if self.count > MAX_VALUES:
            raise self.error(line, (), f"more than the limit of {MAX_VALUES} values, aliases written out")
        if depth > MAX_DEPTH:
            raise self.error(
                line, (), f"nested deeper than the limit of {MAX_DEPTH} levels, aliases included"
            )
        if isinstance(node, MappingNode):
            return self.table(node, key, depth + 1)
        if isinstance(node, SequenceNode):
            # [0,1] is two numbers, but in [0, 1,5] the spacing says that one comma is a decimal point.
            pairs = list(pairwise(node.value))
            if any(b.start_mark.index - a.end_mark.index > 1 for a, b in pairs):
                for pair in pairs:
                    self.refuse_decimal_comma(*pair, key)
            return [self.value(item, key, depth + 1) for item in node.value]
        return self.scalar(node, key)

    def scalar(self, node: Node, key: tuple[str, ...]) -> Any:
        line, tag = node.start_mark.line, str(node.tag).removeprefix(_CORE)
        if _UNDECODED in node.value:
            raise self.error(line, key, "this text is not in UTF-8; save the file as UTF-8")
        if tag in ("str", "timestamp", "merge", "value"):
            return node.value
        if tag not in ("int", "float", "bool", "null"):
            raise self.error(line, key, f"the tag {tag} has no meaning here; remove it")
        if len(node.value) > _LONGEST_NUMBER:
            raise self.error(line, key, f"a number of more than {_LONGEST_NUMBER} characters; shorten it")
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.yaml.constructor.construct_object(node)
        except (ValueError, KeyError, IndexError):
            raise self.error(line, key, f"cannot read {node.value[:40]!r} as {tag}") from None

    def table(self, node: MappingNode, key: tuple[str, ...], depth: int) -> Table:
        for (name, before), (after, empty) in pairwise(node.value):
            if empty.value == "":
                self.refuse_decimal_comma(before, after, (*key, str(name.value)))
        table, merged = Table(), []
        for name_node, value_node in node.value:
            line = name_node.start_mark.line
            if not isinstance(name_node, ScalarNode):
                raise self.error(line, key, "a key must be a plain name")
            name = self.scalar(name_node, key)
            inner = (*key, str(name))
            if name in table:
                raise self.error(line, inner, f"repeated; it is also on line {table.lines[name]}; keep one")
            value = self.value(value_node, inner, depth)
            if name == "<<":
                merged += value if isinstance(value, list) else [value]
            else:
                table[name], table.lines[name] = value, line + 1
        for other in merged:
            if not isinstance(other, Table):
                raise self.error(node.start_mark.line, key, "<< takes a mapping")
            for name in other.keys() - table.keys():
                table[name], table.lines[name] = other[name], other.lines[name]
        return table

    def refuse_decimal_comma(self, first: Node, second: Node, key: tuple[str, ...]) -> None:
        text = f"{first.value},{second.value}" if second.start_mark.index == first.end_mark.index + 1 else ""
        if advice := decimal_comma(text):
            raise self.error(first.start_mark.line, key, advice)


def decimal_comma(text: str) -> str | None:
    """What to tell the user, if this is a number with a comma in it."""
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?( *[a-zA-Zµ]+)?", text):
        return f"{text} has a comma; write {text.replace(',', '.')} for a decimal, and no thousands separator"
    return None
