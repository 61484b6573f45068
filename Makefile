PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test wheel-demo

demo: $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[fast]'
	$(BIN)/python -m torchscad demo

test: $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# The demo from a built wheel, outside the checkout.
wheel-demo: $(BIN)/python
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder" build' EXIT && \
	$(BIN)/pip install --quiet --no-deps --target "$$folder" . && \
	(cd "$$folder" && "$(CURDIR)/$(BIN)/python" -m torchscad demo)

# The release that the tests run on. The package itself accepts a range.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 || (rm -rf .venv; false)
