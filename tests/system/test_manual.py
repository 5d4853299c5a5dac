"""The manual agrees with itself and with the code. The tutorials and the recipes have tests of their own."""

import re
from pathlib import Path

import pytest

from lowtide.settings import load_settings
from scripts import reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def prose(page):
    return re.sub(r"^ *```.*?^ *```$", "", page.read_text(), flags=re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)(.*?)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_every_example_of_configuration_is_valid():
    examples = [example for page in PAGES for example in re.findall(r"```toml\n(.*?)```", page.read_text(), re.S)]
    assert examples
    for example in examples:
        Path("lowtide.toml").write_text(example)
        load_settings()


def test_the_reference_is_up_to_date():
    page = reference.PAGE.read_text()
    assert re.findall(r"<!-- generated: (\w+) -->", page) == list(reference.PARTS)
    assert page == reference.regenerated(page), "run `python -m scripts.reference`"
