"""The public functions: they check their arguments, and hand rows of signals to `_method`."""
