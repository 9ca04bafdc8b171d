"""The public names, and the shape of the imports."""

import re

import grimp
import networkx

import catalyst_lit
from scripts.api_reference import reference
from tests.helpers import ROOT


def test_the_api_reference_is_current_and_describes_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert text == reference(), "Run: python scripts/api_reference.py"
    for name in catalyst_lit.__all__:
        assert getattr(catalyst_lit, name).__name__ == name and re.search(
            f"## {name}\n|\n- `{name}\\b", text
        )


def test_the_docs_and_examples_import_only_public_names():
    files = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    lines = re.findall(
        r"from (catalyst_lit\S*) import (\([^)]*|.+)", "\n".join(f.read_text() for f in files)
    )
    lines = [(module, names) for module, names in lines if ".integrations." not in module]
    names = {name for _, names in lines for name in re.findall(r"\w+", names)}
    assert {module for module, _ in lines} == {"catalyst_lit"}
    assert {"Index", "Recipe"} <= names <= set(catalyst_lit.__all__)


def test_no_modules_import_each_other_in_a_circle():
    imports = grimp.build_graph("catalyst_lit", cache_dir=None)
    edges = {
        module: imports.find_modules_directly_imported_by(module) for module in imports.modules
    }
    assert "catalyst_lit.building.build" in edges["catalyst_lit.building.fitting"]
    assert list(networkx.simple_cycles(networkx.DiGraph(edges))) == []
