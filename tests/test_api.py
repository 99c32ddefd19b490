"""The public names: their docstrings are complete, their examples run, and the reference is made from
them."""

import dataclasses
import doctest
import inspect
from pathlib import Path

import pytest

import deconv
from deconv.api.reference import items, reference, sections

PUBLIC = {name: getattr(deconv, name) for name in deconv.__all__ if name != "__version__"}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]
ROOT = Path(__file__).parents[1]


def documented(thing, section):
    return [name.lstrip("*") for name, _, meaning in items(sections(thing).get(section, "")) if meaning]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_each_parameter_and_its_result_is_exported(name):
    found = inspect.signature(PUBLIC[name])
    assert documented(PUBLIC[name], "Parameters") == list(found.parameters)
    assert found.return_annotation in PUBLIC.values()


@pytest.mark.parametrize("name", ["Result", "Choice", "Record", "BlindResult", "PatchWavefronts"])
def test_a_result_documents_each_field(name):
    described = {field for kind in PUBLIC[name].__mro__ for field in documented(kind, "Attributes")}
    assert described == {field.name for field in dataclasses.fields(PUBLIC[name])}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


def test_the_reference_is_current():
    page = (ROOT / "docs" / "api.md").read_text()
    assert page == reference(), "run: python -m deconv.api.reference > docs/api.md"
    assert all(f"## deconv.{name}\n" in page for name in PUBLIC)


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {deconv.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {deconv.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
