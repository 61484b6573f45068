"""Denoising without looking ahead. `stream.py` takes a chunk through the other files and a back end."""
