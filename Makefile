# Everything is set up in .venv and build/, and nothing needs root. `make help` lists the targets.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
export PATH := $(abspath $(VENV))/bin:$(PATH):/usr/sbin:/usr/local/sbin:$(CURDIR)/build/bin
# The demo and the tests start hundreds of processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

C_SOURCES := $(wildcard csrc/*/*.c)
C_HEADERS := $(wildcard csrc/*/*.h tests/c/*.h)
CYTHON := $(shell find edgeopf tests -name '*.pyx' -o -name '*.pxd')
CORE := pyproject.toml setup.py $(CYTHON) $(wildcard csrc/*/*)
SCRIPTS := .ci/run $(wildcard tools/*)

C_TESTS := $(patsubst %.c,build/checked/%,$(wildcard tests/c/test_*.c))
C_OBJECTS := $(patsubst %.c,build/checked/%.o,$(C_SOURCES))
C_CHECKS := -std=c11 -O1 -g -ffp-contract=off -Wall -Wextra -Wpedantic -Wshadow -Werror \
	-fsanitize=address,undefined -fno-sanitize-recover=all -Icsrc

.PHONY: help demo test test-c test-python lint sdist wheel wheels-arm test-arm test-install clean
.SECONDARY: $(C_OBJECTS)

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{ printf "make %-14s%s\n", $$1, $$2 }'

demo: $(VENV)/.solve ## solve the bundled feeder over MQTT, one process for each bus
	@$(BIN)/edgeopf demo

test: ## run the C and Python tests
	@$(MAKE) --no-print-directory --jobs 2 test-c
	@$(MAKE) --no-print-directory test-python

test-c: $(C_TESTS) ## run the C tests under sanitizers
	@for program in $^; do echo $$program; $$program || exit 1; done

test-python: $(VENV)/.dev ## run the Python tests; PYTEST='-k name' picks some
	@tools/get-test-tools
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(PYTEST)

lint: $(VENV)/.dev ## check the code, the pages, the scripts, the workflows and the wheel settings
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/cython-lint $(CYTHON)
	$(BIN)/rumdl check README.md docs
	$(BIN)/shellcheck $(SCRIPTS)
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml
	$(BIN)/zizmor --quiet --offline .github
	$(BIN)/cibuildwheel --print-build-identifiers --platform linux --archs x86_64,aarch64,armv7l
	$(BIN)/cibuildwheel --print-build-identifiers --platform macos

sdist: $(VENV)/.dev ## build the source distribution into dist/
	rm -rf dist/edgeopf-*.tar.gz edgeopf.egg-info
	$(BIN)/python -m build --quiet --sdist --no-isolation

wheel: sdist ## build this machine's wheel from the sdist, into dist/
	rm -f dist/edgeopf-*.whl
	$(BIN)/pip wheel --quiet --no-deps --no-build-isolation --no-cache-dir -w dist dist/edgeopf-*.tar.gz

wheels-arm: sdist ## cross-build the aarch64 and armv7l wheels into wheelhouse/
	tools/cross-wheel aarch64 dist/edgeopf-*.tar.gz
	tools/cross-wheel armv7l dist/edgeopf-*.tar.gz

test-arm: $(VENV)/.dev ## install the ARM wheels under qemu-user, and run a mixed fleet
	@tools/get-test-tools
	$(BIN)/python -m pytest tests/release/test_arm.py $(PYTEST)

test-install: wheel ## install from the wheel, the sdist and git, and run the demo and the bench
	$(BIN)/python -m pytest tests/release/test_install.py $(PYTEST)

clean: ## remove all that was built, and the virtual environment
	rm -rf $(VENV) build dist wheelhouse edgeopf.egg-info
	find edgeopf -name '*.so' -delete

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "edgeopf needs Python 3.11 or later: make PYTHON=python3.11 ..." >&2; exit 1; }
	@command -v $(CC) > /dev/null && $(PYTHON) -c 'import ensurepip, os, sysconfig; \
		os.stat(sysconfig.get_path("include") + "/Python.h")' 2> /dev/null || \
		{ echo "Install a C compiler, and Python's headers and venv module." \
			"On Debian: apt-get install build-essential python3-dev python3-venv" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.solve: $(CORE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[solve]'
	@touch $@

$(VENV)/.dev: $(CORE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[dev]'
	@touch $@ $(VENV)/.solve

build/checked/%.o: %.c $(C_HEADERS)
	@mkdir -p $(@D)
	$(CC) $(C_CHECKS) -c $< -o $@

build/checked/tests/%: tests/%.c $(C_OBJECTS) $(C_HEADERS)
	@mkdir -p $(@D)
	$(CC) $(C_CHECKS) $< $(C_OBJECTS) -lm -o $@
