"""The recipes and the scripts run as written."""

import re

import pytest
from systems import ROOT, python

RECIPES = dict(
    re.findall(r"^## (.*?)$.*?```python\n(.*?)```", (ROOT / "docs/recipes.md").read_text("utf-8"), re.M | re.S)
)
SCRIPTS = sorted(path for folder in ("analysis", "md_examples") for path in (ROOT / folder).glob("*.py"))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("title", [title for title in RECIPES if title not in ("i-PI", "PLUMED")])
def test_recipe(title, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(RECIPES[title], {})
    expected = re.findall(r"# Prints (.*)", RECIPES[title])
    assert expected and capsys.readouterr().out.splitlines()[-len(expected) :] == expected


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_every_script_has_help(script):
    assert python(script, "--help").stdout.startswith("usage:")


def test_links_between_pages_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], page
