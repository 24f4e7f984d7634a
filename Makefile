# `make demo` and `make test` are all that a fresh clone needs. `make setup` is their common first part.

PYTHON ?= python3
bin := .venv/bin
demo := examples/demo

.PHONY: demo test setup

demo: setup
	$(bin)/or3d place $(demo)/cordic.v --lef $(demo)/demo.lef --lib $(demo)/demo.lib --sdc $(demo)/cordic.sdc -o out/demo

test: setup
	$(bin)/ruff check .
	$(bin)/ruff format --check .
	$(bin)/mypy
	$(bin)/pytest --numprocesses 2 --dist loadfile

# Always run: it is quick once done, and compiles again whichever kernels have changed.
setup: .venv/installed
	$(bin)/or3d setup

.venv/installed: pyproject.toml
	@test -x $(bin)/pip || $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo 'or3d needs Python 3.11 or newer: name one, as in `make PYTHON=python3.12 setup`' >&2; exit 1; }
	test -x $(bin)/pip || $(PYTHON) -m venv .venv
	$(bin)/python -m pip install --editable '.[dev]'
	touch $@
