"""Header cards for an image that several frames went into."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta
from typing import Any

from deconv.io import times
from deconv.io.fits.cards import Header, commentary, make_card, with_values
from deconv.io.fits.write import without
from deconv.io.hints import Keywords, number
from deconv.io.times import Moment, Times

_STANDARD: dict[str, Moment] = {"OBS": "start", "BEG": "start", "AVG": "middle", "END": "end"}
_OF_ONE_FRAME = re.compile(r"P?[HB]JD[\w-]*|JD-HELIO|[BH](START|MID|END)TIME|T(START|STOP)[IF]?|TAI|TAIHMS")
"""Times on other scales, which the first frame's header states for that frame alone."""


def combined_cards(cards: Iterable[str], frames: Sequence[Times | None], complete: bool) -> list[str]:
    """The first frame's cards, with the count and the times of the whole set. EXPTIME stays, since the
    values are on that frame's scale. Cards that the header lacks are added only if it must be `complete`.
    """
    own, known = Header(cards), [one for one in frames if one]
    values: dict[str, Any] = {"NCOMBINE": (len(frames), "frames that were fitted together")}
    notes = []
    if len(known) == len(frames):
        own, whole = Header(without(own.cards, _OF_ONE_FRAME)), times.combined(known)
        values |= _standard(whole) | _as_spelt(own, whole)
    elif frames[0] and complete:
        notes = commentary("COMMENT", "Times are those of the first frame, since some others state none.")
    added = [make_card(key, *entry) for key, entry in values.items() if complete and key not in own]
    return with_values(own, {key: entry[0] for key, entry in values.items() if key in own}) + added + notes


def _standard(whole: Times) -> dict[str, tuple[Any, str]]:
    values: dict[str, tuple[Any, str]] = {"TIMESYS": ("UTC", "")}
    for suffix, moment in _STANDARD.items():
        mjd = getattr(whole, moment)
        values[f"DATE-{suffix}"] = _iso(mjd), f"{moment} of the set of frames"
        values[f"MJD-{suffix}"] = mjd, f"[d] {moment} of the set of frames"
    values["TELAPSE"] = round((whole.end - whole.start) * times.DAY, 3), "[s] from first to last"
    return values | ({"TEXPTIME": (whole.exposure, "[s] all the exposures")} if whole.exposure else {})


def _as_spelt(own: Keywords, whole: Times) -> dict[str, tuple[Any, str]]:
    """The header's own cards of time, each in the form that it has."""
    moments = {
        key: moment for table in (times.NAMED, times.CLOCKS) for moment in table for key in table[moment]
    }
    moments |= {
        key: times.stated_moment(own, key) or "start" for key in (*times.UNNAMED, *times.CLOCKS["start"])
    }
    clocks = {key for keys in times.CLOCKS.values() for key in keys}
    values: dict[str, str | float] = {}
    for key in moments.keys() & own.keys():
        mjd, old = getattr(whole, moments[key]), str(own[key]).strip()
        day, clock = _iso(mjd).split("T")
        count = None if "DATE" in key else number(own, key)
        if key in clocks and count is not None:
            values[key] = mjd % 1 * (24 if count < 24 else times.DAY)
        elif key in clocks or re.fullmatch(r"[\d.]*:[\d:.]*", old):
            values[key] = clock
        elif count is not None:
            values[key] = mjd + times.JD_OF_MJD_ZERO * (count > times.JD_OF_MJD_ZERO)
        else:
            values[key] = f"{day}T{clock}" if ":" in old or not clocks & own.keys() else day
    return {key: (value, "") for key, value in values.items()}


def _iso(mjd: float) -> str:
    since = timedelta(milliseconds=round(1000 * times.DAY * mjd))
    return (datetime.combine(times.MJD_ZERO, time()) + since).isoformat(timespec="milliseconds")
