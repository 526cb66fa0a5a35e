import re

from tests.launching import ROOT


def test_every_row_names_tests_that_exist():
    page = (ROOT / "docs/clusters.md").read_text(encoding="utf-8")
    rows = page[page.index("| Fault |") :].partition("\n\n")[0].splitlines()[2:]
    assert rows
    for row in rows:
        cited = re.findall(r"`(\S+\.py)::(\w+)`", row)
        assert cited, row
        for file, name in cited:
            assert f"\ndef {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")
