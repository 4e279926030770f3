"""The manual says what the code does."""

import re
from pathlib import Path

from docs.refusal_table import HEAD, PAGE, page
from snnpl_dask.settings.refusals import Rule, rules

ROOT = Path(__file__).resolve().parents[1]
RULES = rules()


def test_the_table_of_refusals_is_that_of_the_plan():
    assert PAGE.read_text(encoding="utf-8") == page(RULES), "Run `make refusals`."


def test_a_rule_cannot_be_added_removed_or_changed_without_the_table():
    current = page(RULES)
    assert page([*RULES, Rule(lambda *_: True, "--seed is unlucky.", {"seed": None})]) != current
    for at, rule in enumerate(RULES):
        assert page([*RULES[:at], *RULES[at + 1 :]]) != current, rule.reason
        assert page([*RULES[:at], rule._replace(changes={"seed": 1}), *RULES[at + 1 :]]) != current, (
            rule.reason
        )


def test_every_refusal_names_its_combination_its_reason_and_a_remedy():
    rows = [line.split("|")[1:-1] for line in page(RULES).partition(HEAD)[2].splitlines() if "**" not in line]
    assert rows
    assert [row for row in rows if len(row) != 3 or not all(map(str.strip, row))] == []


def test_the_guide_for_contributors_lists_every_package_and_only_files_that_exist():
    guide, package = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8"), ROOT / "snnpl_dask"
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", guide))
    assert {f"{path.parent.name}/" for path in package.glob("*/__init__.py")} <= named
    assert [name for name in named if not ((package / name).exists() or (ROOT / name).exists())] == []
