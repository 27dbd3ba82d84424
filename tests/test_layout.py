"""The architecture that docs/architecture.md describes."""

import ast
import re
import sys
import tomllib

from support import ROOT

import ailfem_dolfinx

PACKAGE = ROOT / "ailfem_dolfinx"
LAYERS = """tuning base mesh problem domains quantities io.readers io.cad jit forms interval fem
checks solvers.linear estimate bound solvers.nonlinear measure io.writers io.pages io.plots result
adapt transient api cli __main__"""
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# DOLFINx and the modules that have to match its build, with the distributions that hold them.
FENICS = {
    "basix": "fenics-basix",
    "dolfinx": "dolfinx-solver-real",
    "ffcx": "fenics-ffcx",
    "mpi4py": "mpi4py",
    "petsc4py": "dolfinx-solver-real",
    "ufl": "fenics-ufl",
}
NAMES = FENICS | {"PIL": "pillow"}


def layer(module):
    return next(i for i, name in enumerate(LAYERS.split()) if f"{module}.".startswith(f"{name}."))


def files_that_match(pattern):
    return {path.name for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text())}


def test_imports_point_one_way():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.rglob("__init__.py")):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = [*parts[: -node.level], *filter(None, [node.module])]
                for name in {alias.name for alias in node.names} - {"__version__"}:
                    assert layer(".".join([*source, name])) <= layer(".".join(parts)), path


def test_one_module_exchanges_the_values_of_shared_nodes():
    assert files_that_match(r"\.ghosts\b|\.owners\b|Isend") == {"nodes.py"}


def test_one_place_refines():
    callers = [path.name for path in PACKAGE.rglob("*.py") if "mesh.refine(" in path.read_text()]
    assert callers == ["plaza.py"]


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "interface.md").read_text()
    for name in ailfem_dolfinx.__all__:
        assert getattr(ailfem_dolfinx, name).__doc__ and name in manual


def test_one_module_reaches_into_dolfinx():
    assert files_that_match(r"\bcpp\b|_cpp_") == {"dolfinx_internals.py"}


def test_one_module_reaches_into_ufl_and_ffcx():
    attributes = r"\b_ufl_\w+|\._name\b|\._domain\b|__eq__\"|Ruleset|corealg"
    modules = r"ufl\.algorithms\.\w+ import|(import|from) ffcx|ffcx\.(compiler|codegen|options)"
    assert files_that_match(f"{attributes}|{modules}") == {"ufl_internals.py"}


def imported(folder):
    """The distributions that the files in a folder import, at any depth of their code."""
    modules = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                modules |= {name.name for name in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                modules.add(node.module)
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names
    return {NAMES.get(package, package) for package in packages - {PACKAGE.name}}


def declared(extra=None):
    lines = PROJECT["optional-dependencies"][extra] if extra else PROJECT["dependencies"]
    return {re.match(r"[\w-]+", line)[0] for line in lines}


def test_declared_packages_are_those_that_are_imported():
    needed = imported(PACKAGE)
    assert needed == declared() | declared("dolfinx") | declared("gmsh")


def test_tests_and_demos_import_only_declared_packages():
    helpers = {path.stem for name in ("tests", "benchmarks") for path in (ROOT / name).iterdir()}
    known = declared().union(helpers, *map(declared, PROJECT["optional-dependencies"]))
    assert imported(ROOT / "tests") | imported(ROOT / "demos") <= known


def test_plain_install_leaves_the_users_dolfinx_alone():
    assert not declared() & {*FENICS, *FENICS.values()}
