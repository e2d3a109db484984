"""Every link in the docs leads somewhere, and the reference agrees with the product."""

import re
import tomllib

import click
import key_reference
import pytest
from markdown_pages import PAGES, blocks, prose
from support import ROOT, cli

import lossyloop
from lossyloop.cli.app import lossyloop as group
from lossyloop.scenario.examples import EXAMPLES

TABLES = dict(key_reference.tables(lossyloop.schema()))


def anchors(text):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(text), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link within the project."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(PAGES[page])):
        yield ((ROOT / page).parent / target).resolve() if target else ROOT / page, anchor


def unknown_keys(values, entry):
    for key, value in values.items():
        inner = entry.get("properties", {}).get(key, entry.get("additionalProperties", {}))
        if inner is False:
            yield key
        elif isinstance(value, dict) and isinstance(inner, dict):
            yield from unknown_keys(value, inner)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path.read_text()))
    ]
    assert broken == []


def test_the_index_leads_to_every_page():
    listed = {path for path, _ in links("docs/README.md")}
    assert [page for page in PAGES if ROOT / page not in listed] == ["README.md", "docs/README.md"]


def test_the_source_names_only_pages_that_exist():
    folders = [path.parent for path in ROOT.glob("*/__init__.py")] + [ROOT / "examples"]
    sources = [
        path
        for folder in folders
        for path in folder.rglob("*")
        if path.suffix in (".py", ".c", ".h", ".toml", ".md")
    ]
    named = {page for path in sources for page in re.findall(r"docs/\S+?\.md", path.read_text())}
    assert named
    assert named - set(PAGES) == set()


def test_the_key_reference_is_that_of_the_schema():
    assert key_reference.PAGE.read_text() == key_reference.page(), (
        "Run: python tests/docs/key_reference.py"
    )


def test_excerpts_of_scenarios_have_only_known_keys():
    excerpts = [code for text in PAGES.values() for kind, code in blocks(text) if kind == "toml"]
    assert excerpts
    for excerpt in excerpts:
        assert list(unknown_keys(tomllib.loads(excerpt), TABLES[""])) == [], excerpt


def test_the_command_reference_has_every_command_flag_and_example():
    names = group.list_commands(click.Context(group))
    helps = "".join(cli(name, "--help").stdout for name in names)
    flags = set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", helps, re.M))
    listed = set(re.findall(r"[\w-]+", " ".join(re.findall("`.*?`", reference("commands")))))
    assert flags
    assert {*names, *flags, *EXAMPLES} - listed == set()
    assert [flag for flag in listed if flag.startswith("--") and flag not in helps] == []


def test_the_python_reference_has_every_public_name():
    listed = set(re.findall(r"`(?:lossyloop\.)?(\w+)", reference("python")))
    assert set(lossyloop.__all__) - listed == set()


def reference(name):
    return PAGES[f"docs/reference/{name}.md"]
