PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SUBPACKAGES := agent cli emulator planner receiver relay
# mypy cannot follow setuptools' package-dir, so it checks a tree of links shaped like the wheel.
TYPED ?= build/typed

.PHONY: faults fuzz bench demo test lint types paper clean

demo: $(VENV)/.installed
	$(BIN)/anabranch demo

test: lint types
	$(BIN)/pytest -q -n 3

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(VENV)/.installed-dev
	@rm -rf $(TYPED)/anabranch && mkdir -p $(TYPED)/anabranch
	@ln -s $(abspath $(wildcard core/*.py) $(SUBPACKAGES)) $(TYPED)/anabranch/
	@ln -sf $(abspath benchmarks examples) $(TYPED)/
	cd $(TYPED) && $(BIN)/mypy --config-file $(CURDIR)/pyproject.toml -p anabranch -p benchmarks -p examples

paper: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.paper --out build/paper

# Needs root. TRACES is the folder of public traces; ARGS goes to the harness: ARGS='--scene cut'.
bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.scenes $(if $(TRACES),--traces "$(TRACES)") $(ARGS)

# The suite's fault and end-to-end tests, with the long ones that `make test` leaves out.
faults: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 3 -m '' tests/faults tests/end_to_end

FUZZ_SECONDS ?= 600
fuzz: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[fuzz]'
	for parser in frames ticket socks; do \
		$(BIN)/python -m benchmarks.fuzz $$parser --seconds $(FUZZ_SECONDS) || exit; \
	done

clean:
	rm -rf build $(VENV) *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
