"""Denoising that looks only back. `shrinking.py` is the method, and `stream.py` feeds it.

Rows come in whole blocks, and `start` is the place in its stream of each row's first sample. Before place 0,
a row repeats its stream's first sample. No sum or transform here spans a later sample.
"""
