"""The times of an exposure, as headers spell them."""

import pytest

from deconv.io.fits.cards import Header, make_card
from deconv.io.times import DAY, combined, times_of

NOON = 60000.5
"""2023-02-25 at 12:00 UTC."""


def times(cards):
    entries = {key: value if isinstance(value, tuple) else (value,) for key, value in cards.items()}
    return times_of(Header(make_card(key, *entry) for key, entry in entries.items()))


def seconds(found):
    return [(mjd - NOON) * DAY for mjd in (found.start, found.middle, found.end)]


@pytest.mark.parametrize(
    "cards",
    [
        {"MJD-OBS": NOON},
        {"MJD": str(NOON)},
        {"JD": NOON + 2400000.5},
        {"JD": (NOON + 2400000.5 + 60 / DAY, "Time at end of exposure")},
        {"MJD-OBS": (NOON + 30 / DAY, "at mid-exposure"), "DATE-OBS": "2023-02-25T12:00:00"},
        {"MJD-OBS": NOON - 7 / DAY, "DATE-OBS": "2023-02-25T12:00:00.0"},
        {"MJD-AVG": NOON + 30 / DAY},
        {"MJD-END": NOON + 60 / DAY},
        {"MJD-BEG": NOON, "MJD-END": NOON + 60 / DAY, "MJD-OBS": 59000.123456},
        {"EXPSTART": NOON, "EXPEND": NOON + 60 / DAY},
        {"EXPSTART": 0.0, "DATE_OBS": "2023-02-25T12:00:00.000Z"},
        {"DATE-OBS": "2023-02-25 14:30+02:30"},
        {"DATE-OBS": "2023-02-25", "TIME-OBS": "12:00:00"},
        {"DATE-OBS": "2023-02-25", "UT": "12:00:00.00", "MJD-OBS": 60000.0},
        {"DATE-OBS": "2023/02/25", "UTC": 43200.0},
        {"DATE-OBS": "25/02/23", "UT": 12.0},
        {"DATE-OBS": "25/02/123", "UTSTART": "12:00:00"},
        {"UT_DATE": "230225", "UT": "12:00:00"},
        {"DATE-OBS": "2023-02-25", "UT": ("12:01:00", "UT at the end")},
        {"DATE-AVG": "2023-02-25T12:00:30"},
        {"DATE-BEG": "2023-02-25T12:00:00", "DATE-END": "2023-02-25", "TIME-END": "12:01:00"},
        {"DATE-OBS": "2023-02-25T12:00:37", "TIMESYS": "TAI"},
        {"DATE-OBS": "2023-02-25", "TAIHMS": "12:00:37"},
        {"MJD-OBS": NOON + 69.184 / DAY, "TIMESYS": "TT"},
        {"DATE-OBS": ("2023-02-25T12:00:00", "TSTART as UTC date"), "TIMESYS": "TDB"},
        {"JD": (2460001.004, "heliocentric"), "MJD": NOON},
    ],
    ids=str,
)
@pytest.mark.parametrize("exposure", ["EXPTIME", "EXPOSURE"])
def test_every_spelling_of_one_exposure(cards, exposure):
    assert seconds(times(cards | {exposure: 60})) == pytest.approx([0, 30, 60], abs=1e-3)


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"DATE": "2023-02-25T12:00:00"},
        {"DATE-OBS": "2023-02-25"},
        {"DATE-OBS": "2023-02-25", "MJD-OBS": 60000.0},
        {"DATE-OBS": "2023-13-45T12:00:00"},
        {"DATE-OBS": "unknown", "UT": "12:00:00", "MJD-OBS": -1},
        {"DATE-OBS": "2023-02-25T12:00:00", "TIMESYS": "LOCAL"},
    ],
    ids=str,
)
def test_a_time_that_is_not_known_is_not_guessed(cards):
    assert times(cards | {"EXPTIME": 60}) is None


def test_without_a_duration_all_three_are_the_one_time():
    found = times({"MJD-OBS": 60000.0})
    assert (found.start, found.middle, found.end, found.exposure) == (60000, 60000, 60000, None)


def test_the_middle_of_a_set_goes_by_exposure():
    whole = combined(
        [times({"MJD-OBS": NOON + 100 / DAY, "EXPTIME": 30}), times({"MJD": NOON, "EXPTIME": 10})]
    )
    assert seconds(whole) == pytest.approx([0, (115 * 30 + 5 * 10) / 40, 130], abs=1e-3)
    assert whole.exposure == 40
