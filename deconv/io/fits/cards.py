"""FITS header cards: read with tolerance, written to the standard.

A header is kept as the text of its cards, so that a valid card goes out exactly as it came in. Values are
parsed on demand, and astropy, which is slow to load, is called in only for a card that needs repair.
"""

import math
import re
import textwrap
import unicodedata
import warnings
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

_COMMENTARY = ("COMMENT", "HISTORY", "")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?"
_TEXT = r"'(?:[^']|'')*'"
_VALUE = re.compile(rf" *(?:({_TEXT})|({_NUMBER})|([TF])|\( *{_NUMBER} *, *{_NUMBER} *\))? *(?:/.*)?")
_KEYWORD = re.compile(r"[A-Z0-9_-]* *")

_NUMERIC = re.compile(
    r"(CRPIX|CRVAL|CDELT|CROTA|CRDER|CSYER)\d+[A-Z]?|(CD|PC|PV)\d+_\d+[A-Z]?|(EQUINOX|LONPOLE|LATPOLE|RESTFRQ"
    r"|RESTWAV|VELOSYS|ZSOURCE|VELANGL)[A-Z]?|EPOCH|RESTFREQ|MJD-(OBS|AVG)|OBSGEO-[XYZ]|DATAM(IN|AX)|BSCALE|BZERO"
)
_INTEGER = re.compile(r"EXTVER|EXTLEVEL|BLANK|WCSAXES[A-Z]?")
_STRING = re.compile(
    r"(CTYPE|CUNIT|CNAME)\d+[A-Z]?|PS\d+_\d+[A-Z]?|(RADESYS|SPECSYS|SSYSOBS|SSYSSRC)[A-Z]?|RADECSYS|EXTNAME"
    r"|BUNIT|ORIGIN|AUTHOR|CREATOR|REFERENC|TELESCOP|INSTRUME|OBSERVER|OBJECT"
)
_DATE = re.compile(
    r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])(T([01]\d|2[0-3]):[0-5]\d:([0-5]\d|60)(\.\d*)?)?"
    r"|(0[1-9]|[12]\d|3[01])/(0[1-9]|1[0-2])/\d\d|"
)


class Header(Mapping[str, Any]):
    """Cards in order, and their values by keyword. A long string and its CONTINUE cards are one card."""

    def __init__(self, cards: Iterable[str]) -> None:
        self.cards = list(cards)
        self._first = {keyword(card): card for card in reversed(self.cards) if _has_value(card)}

    @classmethod
    def from_bytes(cls, raw: bytes) -> "Header":
        """The header in these bytes, which stop short of END."""
        cards: list[str] = []
        for start in range(0, len(raw), 80):
            line = _ascii_line(raw[start : start + 80])
            if line.startswith("CONTINUE") and cards and re.search(r"& *' *(/.*)?$", cards[-1][-80:]):
                cards[-1] += line
            else:
                cards.append(line)
        return cls(cards)

    def card(self, key: str) -> str:
        """The text of the first card with this keyword."""
        return self._first[key]

    def __getitem__(self, key: str) -> Any:
        card = self._first[key]
        return _value(card if _is_valid(card) else _repaired(card))

    def __iter__(self) -> Iterator[str]:
        return reversed(self._first)

    def __len__(self) -> int:
        return len(self._first)


def keyword(card: str) -> str:
    """A card's keyword in capitals, without HIERARCH."""
    if card[:9].upper() == "HIERARCH " and "=" in card:
        return " ".join(card[9 : card.index("=")].upper().split())
    return card[:8].partition("=")[0].strip().upper()


def comment_of(keywords: Mapping[str, Any], key: str) -> str:
    """A card's comment, from a header or a chain of them. Other mappings have none."""
    if isinstance(keywords, ChainMap):
        return next((comment_of(header, key) for header in keywords.maps if key in header), "")
    return _comment(keywords.card(key)) if isinstance(keywords, Header) and key in keywords else ""


def with_values(header: Header, values: Mapping[str, Any]) -> list[str]:
    """The header's cards with these values. Each keeps its place and its comment, and new ones come last."""
    kept = [
        make_card(key, values[key], _comment(card)) if (key := keyword(card)) in values else card
        for card in header.cards
    ]
    return kept + [make_card(key, value) for key, value in values.items() if key not in header]


def to_ascii(text: str) -> str:
    """Text in the characters that FITS allows: accents are dropped, and anything else becomes ?."""
    plain = unicodedata.normalize("NFKD", text.replace("\N{MICRO SIGN}", "u"))
    return "".join(c if " " <= c <= "~" else "?" for c in plain if not unicodedata.combining(c))


def make_card(key: str, value: Any, comment: str = "") -> str:
    """The text of a card, which takes several lines if it holds a long string."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str):
        text = "'" + to_ascii(value).replace("'", "''").ljust(8) + "'"
    elif isinstance(value, bool):
        text = "FT"[value].rjust(20)
    elif value is None or not math.isfinite(value):
        return commentary("COMMENT", f"{key} = {value}")[0]
    else:
        text = repr(value).upper().rjust(20)
    key = key.upper()
    start = f"{key:8}= " if len(key) <= 8 and _KEYWORD.fullmatch(key) else f"HIERARCH {key} = "
    if len(start + text) > 80:
        from astropy.io.fits import Card

        return str(Card(start.rstrip("= "), to_ascii(str(value))).image)
    return (f"{start}{text:20} / {to_ascii(comment)}" if comment else start + text)[:80].ljust(80)


def commentary(key: str, text: str) -> list[str]:
    """COMMENT or HISTORY cards for text of any length."""
    lines = textwrap.wrap(to_ascii(text), 72, subsequent_indent="  ", break_on_hyphens=False)
    return [f"{key:8}{line:72}" for line in lines]


def conforming(cards: Iterable[str]) -> list[str]:
    """The cards as the standard wants them. One that cannot be mended is kept as a comment."""
    result, seen = [], set()
    for card in cards:
        mended = _typed(card if _is_valid(card) else _repaired(card))
        if mended is None or (_has_value(mended) and keyword(mended) in seen):
            result += commentary("COMMENT", card.strip())
            continue
        if _has_value(mended) and not mended.startswith("HIERARCH") and not _is_record(mended):
            seen.add(keyword(mended))
        result.append(mended)
    axes = [card for card in result if keyword(card).startswith("WCSAXES")]
    if axes:
        # WCSAXES must come before every other WCS keyword.
        first = next(i for i, card in enumerate(result) if card in axes or _is_wcs(keyword(card)))
        result = result[:first] + axes + [card for card in result[first:] if card not in axes]
    if "LONGSTRN" not in seen and any(len(card) > 80 for card in result):
        result.append(make_card("LONGSTRN", "OGIP 1.0", "long strings go on in CONTINUE cards"))
    return result


def _ascii_line(raw: bytes) -> str:
    if raw.isascii():
        return re.sub(r"[^ -~]", " ", raw.decode())
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return to_ascii(text)[:80].ljust(80)


def _has_value(card: str) -> bool:
    if card[:9].upper() == "HIERARCH ":
        return "=" in card
    return "=" in card[:9] and keyword(card) not in _COMMENTARY


def _comment(card: str) -> str:
    return re.sub(rf"^ *{_TEXT}", "", card[:80].partition("=")[2]).partition("/")[2].strip()


def _is_record(card: str) -> bool:
    """Distortion keywords such as DP1 = 'AXIS.1: 1' are meant to repeat."""
    return bool(re.match(r".{8}= *'[\w.]+: ", card))


def _is_wcs(key: str) -> bool:
    return bool(re.match(r"C(RPIX|RVAL|DELT|ROTA|TYPE|UNIT|RDER|SYER|NAME)\d|(CD|PC|PV|PS)\d+_", key))


def _is_valid(card: str) -> bool:
    if card.startswith("HIERARCH ") and "=" in card:
        return bool(_VALUE.fullmatch(card[card.index("=") + 1 : 80]))
    if not _KEYWORD.fullmatch(card[:8]) or card.startswith("CONTINUE"):
        return False
    if not _has_value(card):
        return not _is_reserved(keyword(card))
    return card[8:10] == "= " and all(
        _VALUE.fullmatch(card[i + 10 : i + 80]) for i in range(0, len(card), 80)
    )


def _is_reserved(key: str) -> bool:
    return key.startswith("DATE") or any(kind.fullmatch(key) for kind in (_NUMERIC, _INTEGER, _STRING))


def _repaired(card: str) -> str | None:
    from astropy.io.fits import Card, VerifyError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = Card.fromstring(card)
            parsed.verify("silentfix")
            text = str(parsed.image)
    except (VerifyError, ValueError, IndexError):
        return None
    return text if _is_valid(text) else None


def _value(card: str | None) -> Any:
    found = card and _has_value(card) and _VALUE.fullmatch(card[card.index("=") + 1 : 80])
    if not card or not found:
        return None
    text, number, logical = found.groups()
    if number:
        return int(number) if number.lstrip("+-").isdigit() else float(number.replace("D", "E"))
    if not text:
        return logical == "T" if logical else None
    pieces = [
        text,
        *(more[0] for i in range(80, len(card), 80) if (more := re.search(_TEXT, card[i : i + 80]))),
    ]
    words = [piece[1:-1].rstrip() for piece in pieces]
    return ("".join(word.removesuffix("&") for word in words[:-1]) + words[-1]).replace("''", "'")


def _iso_date(text: str) -> str:
    """A date as FITS wants it: with a T, with seconds, and in UTC without saying so."""
    text = re.sub(r"(?i)\s*(Z|UTC?|GMT)$", "", text.strip()).replace(" ", "T")
    if found := re.fullmatch(r"(.{10}T\d\d:\d\d)(:\d\d(?:\.\d*)?)?([-+]\d\d:?\d\d)?", text):
        with suppress(ValueError, OverflowError):
            minute = datetime.fromisoformat(found[1] + (found[3] or "Z")).astimezone(UTC)
            return minute.isoformat()[:16] + (found[2] or ":00")
    return text


def _typed(card: str | None) -> str | None:
    """The card with the type of value that the standard reserves for its keyword."""
    if card is None or not _has_value(card) or card.startswith("HIERARCH"):
        return card
    key = keyword(card)
    if not _is_reserved(key):
        return card
    value = _value(card)
    if value is None or isinstance(value, bool):
        return None
    if key.startswith("DATE"):
        text = _iso_date(str(value))
        return None if not _DATE.fullmatch(text) else card if text == value else make_card(key, text)
    if _STRING.fullmatch(key):
        return card if isinstance(value, str) else make_card(key, str(value))
    if isinstance(value, str):
        text = value.strip().upper().lstrip("JB" if key.startswith(("EQUINOX", "EPOCH")) else "")
        if not re.fullmatch(_NUMBER, text):
            return None
        value = float(text.replace("D", "E"))
        card = make_card(key, value)
    if _INTEGER.fullmatch(key) and isinstance(value, float):
        return make_card(key, int(value)) if value.is_integer() else None
    return None if key.startswith("CDELT") and value == 0 else card
