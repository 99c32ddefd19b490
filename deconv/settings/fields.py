"""Questions about the schema: which keys there are, and what each accepts."""

from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from deconv.settings.base import Section
from deconv.settings.schema import Settings

Key = tuple[str, ...]
_Form = tuple[Any, tuple[Any, ...]]
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_NOUNS = {float: "a number", int: "a whole number", bool: "true or false", str: "text", NoneType: "null"}


def section_of(field: FieldInfo) -> type[Section] | None:
    """The section that a field holds, or None for a plain setting."""
    kind = field.annotation
    return kind if isinstance(kind, type) and issubclass(kind, Section) else None


def leaves(section: type[Section] = Settings, prefix: Key = ()) -> Iterator[tuple[Key, FieldInfo]]:
    """Every setting, in the order of the schema."""
    for name, field in section.model_fields.items():
        if inner := section_of(field):
            yield from leaves(inner, (*prefix, name))
        else:
            yield (*prefix, name), field


def names(field: FieldInfo) -> list[str]:
    """The fixed words that a setting accepts."""
    return [word for kind, _ in _forms(field) for word in get_args(kind) if isinstance(word, str)]


def accepts(field: FieldInfo, kind: type) -> bool:
    """Whether values of this plain type are among those that a setting takes."""
    return any(kind in (form, get_origin(form)) for form, _ in _forms(field))


def in_words(field: FieldInfo) -> str:
    """What a setting accepts, such as "auto or a number above 0"."""
    *first, last = [phrase for form in _forms(field) for phrase in _phrases(*form)]
    return f"{', '.join(first)} or {last}" if first else last


def _forms(field: FieldInfo) -> list[_Form]:
    return list(_alternatives(field.annotation, tuple(field.metadata)))


def _alternatives(kind: Any, limits: tuple[Any, ...]) -> Iterator[_Form]:
    if get_origin(kind) is Annotated:
        inner, *extras = get_args(kind)
        found = [limit for extra in extras for limit in getattr(extra, "metadata", [extra])]
        yield from _alternatives(inner, (*limits, *found))
    elif get_origin(kind) in (Union, UnionType):
        for member in get_args(kind):
            yield from _alternatives(member, limits)
    else:
        yield kind, limits


def _phrases(kind: Any, limits: tuple[Any, ...]) -> list[str]:
    origin = get_origin(kind)
    if origin is Literal:
        return [str(word) for word in get_args(kind)]
    if origin is tuple and Ellipsis not in get_args(kind):
        return [f"a list of {len(get_args(kind))} numbers"]
    if origin is not None:
        return ["a mapping" if origin is dict else "a list"]
    bounds = " and ".join(
        f"{word} {getattr(limit, name):g}"
        for limit in limits
        for name, word in _BOUNDS.items()
        if hasattr(limit, name)
    )
    noun = _NOUNS.get(kind, "a value")
    return [f"{noun} ({bounds})" if bounds and kind in (int, float) else noun]
