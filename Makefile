# Starfed runs on later versions too, but a library of the tests has no build for them yet.
PYTHON ?= $(shell python$$(cat .python-version) -V >/dev/null 2>&1 && echo python$$(cat .python-version) || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
PROTO := proto/starfed_proto/v1
PROTOC := $(BIN)/python -m grpc_tools.protoc -Iproto $(PROTO)/federation.proto

.PHONY: install demo test test-slow test-all sweeps against-r corpus lint proto clean

demo: $(VENV)/.demo
	$(BIN)/starfed demo

# Three workers keep two cores busy, since many tests wait on processes and timeouts.
# The tests start some hundred processes, and without bytecode each would compile the source again.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n 3 --dist worksteal

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not sweep"

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not sweep"

# Both of those in one run, so that the tests are collected and the releases are installed once.
test-all: $(VENV)/.test
	$(PYTEST) -m "not sweep"

sweeps: $(VENV)/.test
	$(PYTEST) -m sweep

# Needs Debian's r-base-core, r-cran-survival, r-cran-mass, r-cran-sandwich, r-cran-brglm2, r-cran-emmeans and r-cran-metafor.
against-r: $(VENV)/.test
	PYTHONPATH=tests $(BIN)/python -m against_r
	PYTHONPATH=tests $(BIN)/python -m against_r.written
	PYTHONPATH=tests $(BIN)/python -m against_r.ordinal
	PYTHONPATH=tests $(BIN)/python -m against_r.binomial_links
	PYTHONPATH=tests $(BIN)/python -m against_r.table
	PYTHONPATH=tests $(BIN)/python -m against_r.margins
	PYTHONPATH=tests $(BIN)/python -m against_r.contrasts
	PYTHONPATH=tests $(BIN)/python -m against_r.heterogeneity
	PYTHONPATH=tests $(BIN)/python -m against_r.validate
	PYTHONPATH=tests $(BIN)/python -m against_r.fitted
	PYTHONPATH=tests $(BIN)/python -m against_r.at_a_site

corpus: $(VENV)/.test
	PYTHONPATH=tests $(BIN)/python -m corpus

# The extra `dev` holds the extra `test`.
install: $(VENV)/.dev
	touch $(VENV)/.test

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml docker-compose.hub.yml
	rm -rf $(VENV)/generated && mkdir $(VENV)/generated
	$(PROTOC) --python_out=$(VENV)/generated --pyi_out=$(VENV)/generated
	for file in federation_pb2.py federation_pb2.pyi; do \
		diff $(VENV)/generated/starfed_proto/v1/$$file $(PROTO)/$$file || { echo "run: make proto"; exit 1; }; \
	done

proto: $(VENV)/.dev
	$(PROTOC) --python_out=proto --pyi_out=proto

clean:
	rm -rf $(VENV) starfed-demo

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 14) and "Starfed needs Python 3.14 or later")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -c constraints.txt -e ".[$*]"
	$(BIN)/python -m compileall -q starfed core proto server agent simulation
	touch $@
