"""Failures that a user can act on, as one line each."""

import torch

EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, torch.OutOfMemoryError)


def explain(error: BaseException) -> str:
    if isinstance(error, ImportError):
        return f"{error.name or error} is not installed; in torchscad's folder, run: pip install '.[cli]'"
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        return "out of memory; try --fast, or --device cpu"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if hasattr(error, "error_string"):  # soundfile's, whose full text holds an address in memory
        return error.error_string or "the sound cannot be decoded"
    return " ".join(str(error if isinstance(error, EXPECTED) else repr(error)).split())
