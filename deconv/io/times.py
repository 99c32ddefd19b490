"""When a frame was exposed, from the many ways in which headers say it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal, NamedTuple

from deconv.io import hints
from deconv.io.fits.cards import comment_of
from deconv.io.hints import Keywords, number

Moment = Literal["start", "middle", "end"]

DAY = 86400.0
JD_OF_MJD_ZERO, MJD_ZERO = 2400000.5, date(1858, 11, 17)
NAMED: dict[Moment, tuple[str, ...]] = {
    "start": ("MJD-BEG", "DATE-BEG", "EXPSTART", "MJD-STR", "MJDSTART", "JD_SOBS", "DATEOBS1"),
    "middle": ("MJD-AVG", "DATE-AVG", "EXPMID", "MJD-MID", "DATE-MID", "TIME-MID", "MIDPOINT", "JD_UTC"),
    "end": ("MJD-END", "DATE-END", "EXPEND", "MJDEND", "DATE_END", "JD_EOBS", "DATEOBS2"),
}
"""Keywords whose names say which moment they give, in order of preference."""
UNNAMED = ("MJD-OBS", "MJD_OBS", "MJDOBS", "DATE-OBS", "DATE_OBS", "DATEOBS", "UT-DATE", "UT_DATE", "MJD",
           "JD-OBS", "JD")  # fmt: skip
"""These give the start, unless their comment names another moment."""
CLOCKS: dict[Moment, tuple[str, ...]] = {
    "start": ("UTSTART", "UT-START", "UT-STR", "TIME-BEG", "TIME-OBS", "TIME_OBS", "UTC-OBS", "UT-OBS", "UT",
              "UTC", "UTTIME", "UT-TIME", "UT_TIME", "TAIHMS"),
    "middle": ("UTMIDDLE",),
    "end": ("TIME-END", "UTEND", "UT-END", "UTSTOP"),
}  # fmt: skip
"""The time of day, for a date that has none."""
_WORDS: dict[Moment, str] = {
    "start": r"start|begin",
    "middle": r"\bmid|\bcent(er|re)",
    "end": r"\bend\b|\bstop|finish",
}
_CLOCK = r"(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?\s*(?:Z|UTC?|GMT|([-+])(\d\d):?(\d\d))?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)/(?P<month>\d\d?)/(?P<year>\d{2,4})",
    r"(?P<year>\d{4}|\d\d)(?P<month>\d\d)(?P<day>\d\d)",
)
_CREDIBLE = 1e4, 1e5
"""MJDs from 1886 to 2132. Software writes 0 or -1 for a time that it does not know."""
_ALIKE = 0.002
"""Days within which two cards give the same time."""
_UNIVERSAL = ("", "UTC", "UT", "UT1", "GMT")
_AHEAD_OF_TAI = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0} | dict.fromkeys(("TT", "TDT", "ET", "TDB"), 32.184)
"""In seconds. TDB is within 2 ms of TT."""


@dataclass(frozen=True)
class Times:
    """Modified Julian dates in UTC. All three are the same if the header gives one time and no duration."""

    start: float
    middle: float
    end: float
    exposure: float | None
    """Seconds for which light was gathered, which in a stack is less than the time from start to end."""


class _Reading(NamedTuple):
    mjd: float
    moment: Moment | None
    is_date: bool


def times_of(keywords: Keywords) -> Times | None:
    """None if the header has no time of day, or one on a scale that is not known.

    Give it `Facts.all_keywords`, whose comments say which moment a keyword such as JD means.
    """
    known = {moment: mjd for moment, keys in NAMED.items() for mjd in _first(keywords, keys, moment)}
    if unnamed := _unnamed(keywords):
        # Beside MJD-AVG and the like, MJD-OBS is often that of the first exposure of a stack.
        known = known if len(known) > 1 else dict([unnamed]) | known
    if not known:
        return None
    exposure = hints.exposure(keywords)
    half = (max(number(keywords, "TELAPSE") or 0, 0) or exposure or 0) / DAY / 2
    start, middle, end = known.get("start"), known.get("middle"), known.get("end")
    if start and end and end < start:
        end = None
    middle = middle or (
        (start + end) / 2 if start and end else start + half if start else known["end"] - half
    )
    start = start or (2 * middle - end if end else middle - half)
    return Times(start, middle, end or 2 * middle - start, exposure)


def combined(frames: Sequence[Times]) -> Times:
    """Of a set of frames. The middle is their mean, weighted by exposure if all state theirs."""
    exposures = [times.exposure or 0.0 for times in frames]
    weights = exposures if all(exposures) else [1.0] * len(frames)
    middle = sum(times.middle * weight for times, weight in zip(frames, weights, strict=True)) / sum(weights)
    total = sum(exposures) if all(exposures) else None
    return Times(min(times.start for times in frames), middle, max(times.end for times in frames), total)


def stated_moment(keywords: Keywords, key: str) -> Moment | None:
    """The moment that a card's comment names."""
    comment = comment_of(keywords, key).lower()
    return next((moment for moment, words in _WORDS.items() if re.search(words, comment)), None)


def _first(keywords: Keywords, keys: Sequence[str], moment: Moment) -> list[float]:
    return [mjd for key in keys for _, mjd in _readings(keywords, key, moment)][:1]


def _unnamed(keywords: Keywords) -> tuple[Moment, float] | None:
    """The best of the cards whose names leave the moment open: a precise one, then one that names it."""
    days = {_bare_date(keywords.get(key)) for key in UNNAMED} - {None}
    found = [
        _Reading(mjd, stated_moment(keywords, source), "DATE" in key)
        for key in UNNAMED
        # Given a date alone, astropy writes its midnight as MJD-OBS.
        if number(keywords, key) not in days
        for source, mjd in _readings(keywords, key, "start")
    ]
    if not found:
        return None
    best = min(found, key=lambda one: (not one.is_date and round(one.mjd, 3) == one.mjd, one.moment is None))
    # A count of days is often rounded, or stamped a little before the shutter opens.
    alike = [one for one in found if abs(one.mjd - best.mjd) < _ALIKE and one.moment in (best.moment, None)]
    is_start = best.moment in ("start", None)
    return best.moment or "start", next((one for one in alike if one.is_date and is_start), best).mjd


def _readings(keywords: Keywords, key: str, moment: Moment) -> Iterator[tuple[str, float]]:
    """A card's time in UTC if it has one, with the keyword that gives the time of day."""
    value, source, mjd = keywords.get(key), key, None
    if value is None or re.search("(?i)helio|bary", comment_of(keywords, key)):
        return
    if (day := _bare_date(value)) is not None:
        clocks = [(name, _time_of_day(keywords.get(name))) for name in CLOCKS[moment]]
        source, mjd = next(((name, day + time) for name, time in clocks if time is not None), (key, None))
    elif (count := number(keywords, key)) is not None:
        mjd = count - JD_OF_MJD_ZERO * (count > JD_OF_MJD_ZERO)
    elif parts := re.fullmatch(r"(\S+?)[T _]+(.+)", str(value).strip()):
        day, time = _bare_date(parts[1]), _time_of_day(parts[2])
        mjd = None if day is None or time is None else day + time
    is_credible = mjd is not None and _CREDIBLE[0] < mjd < _CREDIBLE[1]
    if mjd and is_credible and (utc := _in_utc(mjd, _scale(keywords, source))):
        yield source, utc


def _bare_date(value: object) -> int | None:
    """The MJD of a date that has no time of day."""
    texts = [value.strip()] if isinstance(value, str) else []
    for found in filter(None, (re.fullmatch(pattern, text) for text in texts for pattern in _DATES)):
        year = int(found["year"])
        # Two digits count from 1900, and some software went on from 99 to 100, and some to 00.
        year += 2000 if year < 40 else 1900 if year < 1000 else 0
        try:
            return (date(year, int(found["month"]), int(found["day"])) - MJD_ZERO).days
        except ValueError:
            return None
    return None


def _time_of_day(value: object) -> float | None:
    """In days, from hh:mm:ss, or from a number of hours or, past 24, of seconds."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value / (24 if value < 24 else DAY) if 0 <= value < DAY else None
    if not (found := re.fullmatch(_CLOCK, str(value).strip().upper())):
        return None
    hours, minutes, seconds = (float(text or 0) for text in found.groups()[:3])
    zone = int(f"{found[4]}1") * (60 * int(found[5]) + int(found[6])) if found[4] else 0
    is_valid = hours <= 24 and minutes < 60 and seconds < 61
    return (3600 * hours + 60 * (minutes - zone) + seconds) / DAY if is_valid else None


def _scale(keywords: Keywords, key: str) -> str:
    """A card's own name or comment beats TIMESYS, which may be meant for other cards."""
    if key.startswith("UT") or re.search(r"\bUTC\b", comment_of(keywords, key)):
        return "UTC"
    return (
        "TAI" if key.startswith("TAI") else str(keywords.get("TIMESYS") or "").split("(")[0].strip().upper()
    )


def _in_utc(mjd: float, scale: str) -> float | None:
    if scale in _UNIVERSAL:
        return mjd
    if scale not in _AHEAD_OF_TAI:
        return None
    # ERFA has its own table of leap seconds, where astropy.time may go to the network for a newer one.
    from erfa import ufunc

    whole, rest, _ = ufunc.taiutc(JD_OF_MJD_ZERO + math.floor(mjd), mjd % 1 - _AHEAD_OF_TAI[scale] / DAY)
    return float(whole - JD_OF_MJD_ZERO + rest)
