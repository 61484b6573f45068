PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow wheel-demo

demo: $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[fast]'
	$(BIN)/python -m torchscad demo

test: $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	$(PYTEST) -m "not slow"

# Builds for a card, exports to ONNX, the benchmarks, and other long runs.
test-slow: $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	$(PYTEST) -m slow

# The demo from a built wheel, outside the checkout.
wheel-demo: $(BIN)/python
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder" build' EXIT && \
	$(BIN)/pip install --quiet --no-deps --target "$$folder" . && \
	(cd "$$folder" && "$(CURDIR)/$(BIN)/python" -m torchscad demo)

# The release that the tests run on. The package itself accepts a range.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 || (rm -rf .venv; false)
