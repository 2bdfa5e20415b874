# Each target first installs what it needs into a virtual environment of its own.
VENV ?= .venv
BIN := $(VENV)/bin

IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for name in python3 python python3.14 python3.13 python3.12 python3.11; do \
	$$name $(IS_RECENT) 2>/dev/null && echo $$name && exit; done; echo python3)

.PHONY: demo test test-gpu lint docs figures benchmark

demo: $(VENV)/.has-base
	$(BIN)/lifestage demo

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-gpu: $(VENV)/.has-gpu
	$(BIN)/python -m pytest --gpu -n auto --maxprocesses 16 --dist worksteal

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports --no-logo

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

figures: $(VENV)/.has-docs
	$(BIN)/python tools/figures.py

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/first_answer.py
	$(BIN)/python benchmarks/float32.py
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/continuous.py
	$(BIN)/python benchmarks/model_files.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/transitions.py
	$(BIN)/python benchmarks/derivatives.py
	$(BIN)/python benchmarks/inference.py

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--editable '.$(if $(filter-out base,$*),[$*])'
	@touch $@

# Debian ships Python without ensurepip. There, the system's pip seeds the environment.
$(BIN)/pip:
	@$(PYTHON) $(IS_RECENT) 2>/dev/null || { \
		echo "lifestage needs Python 3.11 or later, but '$(PYTHON) --version' says:" \
			"$$($(PYTHON) --version 2>&1)" >&2; \
		echo "Install a newer one, or name it: make $(MAKECMDGOALS) PYTHON=/path/to/python" >&2; \
		exit 1; }
	@echo "Creating $(VENV)"
	@if $(PYTHON) -c 'import ensurepip' 2>/dev/null; then $(PYTHON) -m venv $(VENV); else \
		$(PYTHON) -m venv --without-pip $(VENV) && \
		$(PYTHON) -m pip --python $(BIN)/python install --quiet pip; fi
