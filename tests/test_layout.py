"""The architecture that docs/architecture.md describes."""

import ast
import re

from support import ROOT

import ailfem_dolfinx

PACKAGE = ROOT / "ailfem_dolfinx"
LAYERS = """errors timing encoding _environment parallel communicators native memory simplex
partition model domains reading
forms enclosure discrete linear nonlinear marking refinement analysis adaptive output result
loading api cli __main__"""


def test_imports_point_one_way():
    order = LAYERS.split()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module] if node.module else [name.name for name in node.names]
                for target in set(targets) - {"__version__"}:
                    assert order.index(target.split(".")[0]) < order.index(parts[0]), path


def test_one_place_refines():
    callers = [path.name for path in PACKAGE.rglob("*.py") if "mesh.refine(" in path.read_text()]
    assert callers == ["plaza.py"]


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "interface.md").read_text()
    for name in ailfem_dolfinx.__all__:
        assert getattr(ailfem_dolfinx, name).__doc__ and name in manual


def test_one_module_reaches_into_dolfinx():
    users = {p.name for p in PACKAGE.rglob("*.py") if re.search(r"\bcpp\b|_cpp_", p.read_text())}
    assert users == {"native.py"}
