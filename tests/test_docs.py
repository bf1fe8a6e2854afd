"""The examples of the README, the docs and the docstrings run, and print what they show."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import statsmodels_twoway

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code, shown in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    plt.close("all")


REFERENCE = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.rst"))
MODULES = ["", ".report", ".results", ".simulation", ".proxies", ".smoothers", ".formula.api"]
PUBLIC = {
    name: getattr(module, name)
    for module in (importlib.import_module(f"statsmodels_twoway{path}") for path in MODULES)
    for name in module.__all__
}
# What a user builds or calls; the rest are protocols, and records that a method returns.
MAIN = {
    name: item
    for name, item in PUBLIC.items()
    if name in statsmodels_twoway.__all__
    or inspect.isfunction(item)
    or name.endswith(("Results", "Comparison"))
} | {"datasets": statsmodels_twoway.datasets.load_pwt}
del MAIN["exceptions"]


def run_example(item, names):
    example = doctest.DocTestParser().get_doctest(item.__doc__, names, str(item), None, None)
    assert example.examples, f"{item} has no example"
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, clear_globs=False).failed
    return example.globs


@pytest.mark.parametrize("name", MAIN)
def test_docstring_examples(name, tmp_path, monkeypatch):
    """A method's example continues from its class's, and a plot's from its module's."""
    monkeypatch.chdir(tmp_path)
    item = MAIN[name]
    names = run_example(statsmodels_twoway.report, {}) if name.startswith("plot") else {}
    names = run_example(item, names)
    if name.endswith(("Results", "NonparametricPanel")):
        listed = re.search(rf"{name}(?:\(\))?\n +:members:(.*?)\n\n", REFERENCE, re.DOTALL)[1]
        for member in re.findall(r"\w+", listed):
            method = getattr(item, member)
            if callable(method) or member == "summary":
                run_example(method, names)
    plt.close("all")


def test_the_reference_lists_every_public_name():
    assert [name for name in PUBLIC if not re.search(rf"\b{name}\b", REFERENCE)] == []
