# Each target sets up what it needs in .venv.
PYTHON ?= python3
MARKS ?= not slow
BIN := .venv/bin
VIRTUAL_SCREEN := $(if $(filter Linux,$(shell uname -s)),xvfb-run -a -s "-screen 0 1366x768x24")
# Two workers fill two cores, and the many commands that the tests start need their bytecode.
TEST_ENV := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 LP_NUM_THREADS=0

.PHONY: demo test test-slow lint docs screenshots system-libraries

demo: .venv/installed
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then sh scripts/system-libraries.sh viewer; fi
	$(BIN)/slmm demo

test: .venv/installed system-libraries
	$(TEST_ENV) $(VIRTUAL_SCREEN) $(BIN)/pytest --numprocesses 2 --dist loadgroup -m "$(MARKS)" $(ARGS)

test-slow:
	$(MAKE) test MARKS=slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	for platform in linux win32 darwin; do $(BIN)/mypy --platform $$platform || exit; done
	$(BIN)/lint-imports --no-cache

docs: .venv/installed
	$(BIN)/mkdocs build --strict

screenshots: .venv/installed system-libraries
	$(VIRTUAL_SCREEN) $(BIN)/python scripts/screenshots.py

system-libraries:
	@sh scripts/system-libraries.sh

.venv/installed: pyproject.toml
	@sh scripts/system-libraries.sh python $(PYTHON)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@
