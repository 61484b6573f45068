"""Denoising without looking ahead. `stream.py` takes a chunk through `glitches.py`, `levels.py` and a back end."""
