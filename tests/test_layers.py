"""Imports point down the layers of the architecture page."""

import re

from tests.support import ROOT


def test_imports_point_down():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("## Layers")[1].split("\n## ")[0], re.MULTILINE)
    depth = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    package = ROOT / "rclupp_nb"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        imported = re.findall(r"^from rclupp_nb(?:\.| import )(\w+)", path.read_text("utf-8"), re.M)
        assert [name for name in imported if depth[name] < depth[layer]] == [], path
