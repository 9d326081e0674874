# `make demo` and `make test` do all their own set-up on a fresh Debian or Ubuntu machine.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

PYTHON_PACKAGES := python3 python3-venv
FIRMWARE_PACKAGES := gcc libc6-dev gcc-avr avr-libc libsimavr-dev libelf-dev arduino-builder arduino-core-avr \
	iverilog yosys
TEST_PACKAGES := git libiio0 libegl1 libgl1 libxkbcommon0 libdbus-1-3 libfontconfig1 libglib2.0-0 \
	fonts-dejavu-core libhamlib-utils nec2c

.PHONY: demo test test-firmware lint clean

demo: $(VENV)/base.installed
	$(BIN)/irsctl calibrate
	$(BIN)/irsctl beam --target user2

test: $(VENV)/dev.installed
	.ci/system-packages $(TEST_PACKAGES) $(FIRMWARE_PACKAGES)
	$(BIN)/pytest -n auto --dist worksteal

test-firmware: $(VENV)/dev.installed
	.ci/system-packages $(FIRMWARE_PACKAGES)
	$(BIN)/pytest -n auto tests/firmware_proto

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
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
