"""The manual: its links lead somewhere, its index is whole, and it names every flag."""

import re
from pathlib import Path

import click
import pytest

from or3d import cli

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "examples/demo/README.md", *MANUAL]


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def links(page):
    """The file and the anchor of each link within the repository."""
    targets = (target.partition("#") for target in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in target)
    return [((page.parent / name).resolve() if name else page, anchor) for name, _, anchor in targets]


def anchors(page):
    """As GitHub makes them of the headings."""
    return {
        re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose(page))
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_anchors_resolve(page):
    broken = [
        (path, anchor) for path, anchor in links(page) if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in MANUAL} <= {path for path, _ in links(ROOT / "README.md")}


def test_every_flag_is_in_the_manual():
    named = set(re.findall(r"--[\w-]+", " ".join(page.read_text(encoding="utf-8") for page in MANUAL)))
    options = [each for command in cli.commands.commands.values() for each in command.params]
    assert {each.opts[0] for each in options if isinstance(each, click.Option)} - named <= {"-o"}


def test_only_the_page_of_limits_says_what_was_not_run():
    untried = re.compile(r"\b(?:was|were|has|have)\s+(?:not|never)\s+(?:been\s+)?(?:run|tried|tested)\b")
    assert [page.name for page in MANUAL if page.name != "limits.md" and untried.search(prose(page))] == []
