# Each target installs what it needs into its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test doc lint results clean

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadgroup $(if $(FULL),,-m "not slow")

doc: $(VENV)/has-doc
	$(BIN)/python -m sphinx -q -W --keep-going doc doc/_build/html
	@echo "The manual is doc/_build/html/index.html"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

results: $(VENV)/has-benchmark
	$(if $(DATA),,$(error Name the folder of data: make results DATA=path))
	$(BIN)/python benchmarks/run.py "$(DATA)" $(if $(FULL),--full 1)

clean:
	rm -rf build dist demo.png doc/_build doc/auto_examples doc/generated

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
