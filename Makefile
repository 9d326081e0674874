# `make demo` and `make test` do all their own set-up on a fresh Debian or Ubuntu machine.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

PYTHON_PACKAGES := python3 python3-venv
FIRMWARE_PACKAGES := gcc libc6-dev gcc-avr avr-libc libsimavr-dev libelf-dev arduino-builder arduino-core-avr \
	iverilog yosys
TEST_PACKAGES := git libiio0 libegl1 libgl1 libxkbcommon0 libdbus-1-3 libfontconfig1 libglib2.0-0 \
	fonts-dejavu-core libhamlib-utils nec2c

# One more than the cores, since tests of the emulators spend much of their time waiting.
WORKERS ?= $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1)

.PHONY: demo setup test-packages test test-firmware lint lint-here types-windows clean

demo: $(VENV)/base.installed
	$(BIN)/irsctl calibrate
	$(BIN)/irsctl beam --target user2

setup: $(VENV)/dev.installed test-packages

test-packages: | $(BIN)/pip
	.ci/system-packages $(TEST_PACKAGES) $(FIRMWARE_PACKAGES)

test: setup
	$(BIN)/pytest -n $(WORKERS) --dist worksteal

test-firmware: $(VENV)/dev.installed
	.ci/system-packages $(FIRMWARE_PACKAGES)
	$(BIN)/pytest -n auto tests/firmware_proto

types-windows: $(VENV)/dev.installed
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32

lint: types-windows lint-here

lint-here: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -c "import ensurepip" 2>/dev/null || .ci/system-packages $(PYTHON_PACKAGES)
	$(PYTHON) -m venv $(VENV)

$(VENV)/base.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/dev.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/base.installed

clean:
	rm -rf $(VENV) build dist .*_cache
