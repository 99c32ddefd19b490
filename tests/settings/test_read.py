from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deconv.errors import SettingsError
from deconv.settings import document
from deconv.settings.fields import leaves, names
from deconv.settings.read import from_mapping, load
from deconv.settings.reference import differences, reference, template
from deconv.settings.schema import Settings

TEXT = "# réglages\nprior:\n  name: smooth-tv\n  alpha: 1e-3\n"
WANTED = from_mapping({"prior": {"name": "smooth-tv", "alpha": 0.001}})
KEYS = [".".join(key) for key, _ in leaves()]


def read(contents, *assignments, options=()):
    path = Path("s.yaml")
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return load(path, assignments, options)


@pytest.mark.parametrize(
    "contents",
    [
        *(TEXT.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("  ", "\xa0\xa0"),
        TEXT.upper(),
        TEXT + "noise:\nstop: {}\noptics:\n  zernike:\n",
        "prior.alpha: '1e-3'\nprior: Smooth_TV",
        "---\nprior:\n  <<: {name: smooth-tv, alpha: 5}\n  alpha: 1e-3\n",
    ],
)
def test_yaml_as_people_save_it(contents):
    assert read(contents) == WANTED


@pytest.mark.parametrize("contents", ["", "\n", "# nothing\n", "---\n", template()])
def test_these_files_mean_the_defaults(contents):
    assert read(contents) == Settings()


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("prior:\n  alhpa: 1", ["line 2", "prior.alhpa", "did you mean prior.alpha"]),
        ("\npiror:\n  alpha: 1", ["line 2", "did you mean prior?"]),
        ("gain: 2", ["line 1", "noise.gain"]),
        ("prior:\n  alpha: 1\n  alpha: 2", ["line 3", "prior.alpha", "repeated", "line 2"]),
        ("prior:\n  alpha: 1\nPRIOR:\n  Alpha: 2", ["line 4", "repeated", "line 2"]),
        ("prior:\n\talpha: 1", ["line 2", "alpha", "tab"]),
        ("prior:\n  alpha: 0,001", ["line 2", "prior.alpha", "0.001"]),
        ("prior: {alpha: 0,001}", ["line 1", "prior.alpha", "0.001"]),
        ("background: 1,5", ["background", "1.5"]),
        ("optics:\n  diameter: 2,4 m", ["line 2", "2.4 m"]),
        ("diversity:\n  defocus: [0, 1,5]", ["line 2", "diversity.defocus", "1.5"]),
        ("optics:\n  obstruction: 1.2", ["line 2", "optics.obstruction", "below 1"]),
        ("prior:\n  name: laplacain", ["line 2", "did you mean laplacian"]),
        ("prior:\n  alpha: true", ["line 2", "True is not valid"]),
        ("prior:\n  alpha: .nan", ["line 2", "prior.alpha"]),
        ("prior:\n  alpha:", ["line 2", "empty"]),
        ("stop:\n  iterations: 2.5", ["line 2", "whole number"]),
        ("constraints:\n  lower: 5\n  upper: 1", ["line 3", "must be below"]),
        ("psf:\n  source: {stem}_psf.fits", ["line 2", "quotes"]),
        ("psf:\n  source: é.fits".encode("latin-1"), ["line 2", "UTF-8"]),
        ("background: 0x" + "9" * 5000, ["line 1", "background", "shorten"]),
        ('background: "\\U99999999"', ["not YAML"]),
        ("stop: 5", ["line 1", "section", "max_iterations"]),
        ("- a\n- b", ["key: value"]),
        ("boundary: !!python/object/apply:os.getcwd []", ["line 1", "boundary"]),
        ("a: 1\n---\nb: 2", ["second document"]),
        (b"\x00\x00\x01\x02binary", ["not YAML"]),
        ("#" * (document.MAX_BYTES + 1), ["limit"]),
        ("a: " + "[" * 50_000, ["limit"]),
        ("a: &a [*a]", ["limit"]),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            ["limit"],
        ),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_mistake_is_named_with_its_place(contents, words):
    with pytest.raises(SettingsError) as caught:
        read(contents)
    assert all(word in str(caught.value) for word in ["s.yaml", *words]), caught.value
    assert "\n" not in str(caught.value)


def test_options_beat_set_and_set_beats_the_file():
    settings = read(
        "prior: {name: tv, alpha: 1, smoothness: 1.5}",
        "prior.alpha=2",
        "prior.smoothness=2",
        options=[("--alpha", "prior.alpha", "3")],
    )
    assert (settings.prior.name, settings.prior.smoothness, settings.prior.alpha) == ("tv", 2, 3)


def test_set_reads_lists_mappings_null_and_templates():
    settings = load(
        None,
        [
            "psf.grid=[2,3]",
            "optics.zernike={4: 1e-1}",
            "constraints.lower=null",
            "psf.source={stem}_{A}",
            "noise.mask=2",
        ],
    )
    assert (settings.psf.grid, settings.optics.zernike) == ((2, 3), {4: 0.1})
    assert (settings.constraints.lower, settings.psf.source, settings.noise.mask) == (None, "{stem}_{A}", "2")
    with pytest.raises(SettingsError, match="KEY=VALUE"):
        load(None, ["prior.alpha"])


def test_paths_start_from_the_file_and_other_words_do_not(tmp_path):
    (folder := tmp_path / "site").mkdir()
    (folder / "s.yaml").write_text(
        "psf: moffat:3,2.5\nbackground: sky.fits\nnoise: {error: ERR, mask: 'bpm.fits[2]'}\n"
        "diversity: {phase: [null, d.fits]}"
    )
    settings = load(Path("site/s.yaml"), ["constraints.support=here.fits"])
    assert (settings.psf.source, settings.noise.error) == ("moffat:3,2.5", "ERR")
    assert (settings.background, settings.noise.mask) == (f"{folder}/sky.fits", f"{folder}/bpm.fits[2]")
    assert settings.diversity.phase == [None, f"{folder}/d.fits"]
    assert settings.constraints.support == "here.fits"


def test_a_mapping_may_hold_numpy_values_paths_and_sections():
    settings = from_mapping(
        {
            "prior": WANTED.prior,
            "background": np.float32(2),
            "psf": {"source": Path("p.fits"), "centre": np.array([1, 2])},
        }
    )
    assert (settings.prior, settings.background) == (WANTED.prior, 2)
    assert (settings.psf.source, settings.psf.centre) == ("p.fits", [1, 2])


def test_every_fixed_word_is_accepted_and_survives_printing():
    for key, field in leaves():
        for word in names(field):
            settings = load(None, [f"{'.'.join(key)}={word.upper()}"])
            assert settings == from_mapping({".".join(key): word}) == read(differences(settings))


@given(st.floats(1e-300, 1e300), st.sampled_from(["{!r}", "{:.17e}", "{:.17E}"]))
def test_any_spelling_of_a_number_is_that_number(number, form):
    assert document.parse(form.format(number), "") == number
    assert load(None, [f"prior.alpha={form.format(number)}"]).prior.alpha == number


PIECES = st.sampled_from(
    [*"[]{}:,-&*!|>'\"#%? \n\t", "<<: ", "!!int ", "null", "1e3", "0x", "a", ": ", *KEYS[:9]]
)


@given(
    st.lists(
        st.tuples(st.sampled_from(KEYS), st.lists(PIECES, max_size=8).map("".join) | st.text()), min_size=20
    )
)
def test_any_text_gives_settings_or_a_settings_error(cases):
    for key, text in cases:
        for attempt in (
            lambda k, t: load(None, [f"{k}={t}"]),
            lambda k, t: from_mapping({k: document.parse(t, "text")}),
        ):
            try:
                assert isinstance(attempt(key, text), Settings)
            except SettingsError as error:
                assert str(error)


def test_the_reference_is_current():
    page = Path(__file__).parents[2] / "docs" / "settings.md"
    text = reference()
    assert page.read_text() == text, "run: python -m deconv.settings.reference > docs/settings.md"
    assert all(f"`{key}`" in text for key in KEYS)
