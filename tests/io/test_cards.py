import warnings

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from deconv.io import hints
from deconv.io.fits.cards import Header, conforming, make_card
from deconv.io.fits.write import image_unit, write_units
from tests.cli.tools import verify

ASCII = st.characters(min_codepoint=32, max_codepoint=126)
KEYS = st.sampled_from(["GAIN", "OBJECT", "A-B_1", "ESO DET OUT1 CONAD"])
VALUES = (
    st.booleans()
    | st.integers(-(10**15), 10**15)
    | st.floats(-(2.0**99), 2.0**99, width=32)
    | st.text(ASCII, max_size=30).map(str.strip)
)


@given(KEYS, VALUES)
def test_values_agree_with_astropy_both_ways(key, value):
    theirs = fits.Card(f"HIERARCH {key}" if " " in key else key, value, "a / b's")
    with warnings.catch_warnings(action="ignore"):
        image = theirs.image
    assert Header.from_bytes(image.encode())[key] == fits.Card.fromstring(image).rawvalue
    assert Header([make_card(key, value)])[key] == value
    assert fits.Card.fromstring(make_card(key, value)).rawvalue == value
    assert conforming([image]) == [image] or key == "OBJECT"


def test_a_long_string_is_one_value():
    text = "it's a long way " * 12 + "home"
    header = Header.from_bytes(fits.Card("NOTE", text, "why").image.encode())
    assert header["NOTE"] == text == Header([make_card("NOTE", text)])["NOTE"]


STARTS = [
    key.encode()
    for key in (
        "GAIN    = ",
        "gain=",
        "CD1_1   = ",
        "DATE-OBS= ",
        "EXTVER  = ",
        "CONTINUE  ",
        "HIERARCH A B = ",
        "BUNIT   = ",
        "CDELT1  = ",
        "EXPTIME = ",
        "CUNIT1  = ",
        "",
    )
]
ENDS = [
    b"1e999",
    b"1.5d2",
    b"'2.5'",
    b"'open",
    b"NaN",
    b"T",
    b"0",
    b"'a&'",
    b"(1, 2)",
    b"'e/s'",
    b"'deg'",
    b"1,5",
]
LINES = st.tuples(st.sampled_from(STARTS), st.sampled_from(ENDS) | st.binary(max_size=70)).map(
    lambda pair: b"".join(pair).ljust(80)[:80]
)


@given(st.lists(LINES, min_size=10, max_size=40))
def test_any_header_gives_usable_hints_and_a_valid_file(tmp_path_factory, lines):
    header = Header.from_bytes(b"".join(lines))
    facts = hints.facts_of(header)
    assert all(0 < gain < np.inf for gain, _ in hints.gains(facts))
    assert facts.pixel_scale is None or 0 < facts.pixel_scale < np.inf
    path = tmp_path_factory.mktemp("header") / "a.fits"
    with path.open("wb") as file:
        write_units(file, [image_unit(np.ones((2, 3)), header.cards, primary=True)])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The following header keyword is invalid")
        verify(path)


@pytest.mark.parametrize(
    ("keywords", "gains"),
    [
        ({"GAIN": 1.9}, [1.9]),
        ({"GAIN": "1.9"}, [1.9]),
        ({"GAIN": 0, "CCDGAIN": "high"}, []),
        ({"GAIN": 100, "EGAIN": 0.25}, [0.25, 100]),
        ({"ATODGNA": 2, "ATODGNB": 3, "CCDGAIN": 4}, [2.5, 4]),
        ({"GAINA": 4, "GAINB": 4}, [4]),
        ({"ESO DET OUT1 CONAD": 2.1, "ESO DET OUT1 GAIN": 0.5}, [2.1, 2]),
        ({"BUNIT": "ELECTRONS", "GAIN": 2}, [1, 2]),
        ({"BUNIT": "ELECTRONS/S", "EXPTIME": 300}, [300, 1]),
        ({"BUNIT": "adu s-1", "EXPTIME": 300, "GAIN": 2}, [600, 2]),
        ({"BUNIT": "MJy/sr", "EXPTIME": 300, "GAIN": 2}, [2]),
    ],
)
def test_gains_in_every_spelling(keywords, gains):
    assert [gain for gain, _ in hints.gains(hints.facts_of(keywords))] == gains


@pytest.mark.parametrize("key", ["RDNOISE", "READNOIS", "READNSEA", "RON", "SATURATE", "MAXLIN", "SATURATA"])
def test_read_noise_and_saturation_in_every_spelling(key):
    facts = hints.facts_of({key: 7})
    found = [hints.read_noise(facts), hints.saturation(facts)]
    assert found == [(7, f"header {key}"), None][:: 1 if key.startswith("R") else -1]


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}


@pytest.mark.parametrize(
    ("keywords", "scale"),
    [
        (SKY | {"CDELT1": -1e-4, "CDELT2": 1e-4}, 0.36),
        (SKY | {"CD1_2": 1e-4, "CD2_1": 1e-4}, 0.36),
        (SKY | {"PC1_1": -1e-4, "PC2_2": 1e-4, "CDELT1": 1, "CDELT2": 1}, 0.36),
        ({"CUNIT1": "arcsec", "CDELT1": 0.36, "CDELT2": 0.36}, 0.36),
        ({"PIXELSCL": 0.36}, 0.36),
        (SKY, None),
        ({"CTYPE1": "WAVE", "CDELT1": 2.0}, None),
    ],
)
def test_pixel_scale(keywords, scale):
    assert hints.facts_of(keywords).pixel_scale == pytest.approx(scale)
