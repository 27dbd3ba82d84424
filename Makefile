.PHONY: demo test quick lint reproduce benchmark install

# Override it to choose the interpreter: make demo PYTHON=/path/to/python3.12
PYTHON ?= $$(sh scripts/find_python.sh)
BIN := .venv/bin
# The tests start Python hundreds of times. Without bytecode, each start would compile the package.
unexport PYTHONDONTWRITEBYTECODE

demo: install
	$(BIN)/python demos/l_shape.py

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

# One rank, and no large runs.
QUICK := layout formulas marking refinement enclosures messages reading solve physics
quick: install
	$(BIN)/python -m pytest -n 2 --dist worksteal $(QUICK:%=tests/test_%.py)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reproduce: install
	$(BIN)/python benchmarks/reproduce.py

benchmark: install .venv-peers/installed
	$(BIN)/python benchmarks/run.py $(PARTS)

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@python=$(PYTHON) && echo "Making .venv with $$python" && "$$python" -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dolfinx,gmsh,dev]'
	@touch $@

.venv-peers/installed: constraints.txt | install
	$(BIN)/python -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --constraint constraints.txt ngsolve numpy
	@touch $@
