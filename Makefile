# `make demo` and `make test` are all that a fresh clone needs. `make setup` is their common first part.

PYTHON ?= python3
bin := .venv/bin
demo := examples/demo
pip := $(bin)/python -m pip

# With no GPU, torch's CPU build saves several GB. It is looked for where pip looks, and then in TORCH_INDEX.
# Whoever has told pip where packages come from does not want it to ask elsewhere.
TORCH_INDEX ?= $(if $(shell $(PYTHON) -m pip config list 2>/dev/null | grep -E 'index|find-links'),,https://download.pytorch.org/whl/cpu)
has_gpu := test -e /dev/nvidiactl -o -e /dev/dxg
cpu_torch := $(pip) install --quiet --no-deps --retries 1 '$(shell grep ^torch== constraints.txt)+cpu' 2>/dev/null

.PHONY: demo demo-finish test setup .lint

demo: setup
	$(bin)/or3d place $(demo)/cordic.v --lef $(demo)/demo.lef --lib $(demo)/demo.lib --sdc $(demo)/cordic.sdc -o out/demo

demo-finish: setup
	$(bin)/or3d place $(demo)/pwm.v --lef $(demo)/demo.lef --lib $(demo)/demo.lib --sdc $(demo)/pwm.sdc --utilization 0.5 -o out/pwm
	$(bin)/or3d finish out/pwm -o out/pwm-finished --rcx-rules $(demo)/demo.rules
	$(bin)/or3d check out/pwm-finished

# Two workers share the cores, so an idle thread must sleep and not spin. tests/conftest.py orders the files.
test: .lint setup
	OMP_WAIT_POLICY=passive $(bin)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.lint: .venv/installed
	$(bin)/ruff check .
	$(bin)/ruff format --check .
	$(bin)/mypy $$(test ! -d .venv/lib/python3.10 || echo --config-file .ci/mypy-3.10.ini)

# Always run: it is quick once done, and compiles again whichever kernels have changed.
setup: .venv/installed
	$(bin)/or3d setup

.venv/installed: pyproject.toml constraints.txt
	@test -x $(bin)/pip || $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' \
		|| { echo 'or3d needs Python 3.10 or newer: name one, as in `make PYTHON=python3.12 setup`' >&2; exit 1; }
	test -x $(bin)/pip || $(PYTHON) -m venv .venv
	@$(pip) show --quiet torch 2>/dev/null || $(has_gpu) || $(cpu_torch) $(if $(TORCH_INDEX),|| $(cpu_torch) --index-url $(TORCH_INDEX)) \
		|| echo 'Found no CPU build of torch, so pip takes its default one, of several GB'
	$(pip) install --constraint constraints.txt --editable '.[dev]'
	touch $@
