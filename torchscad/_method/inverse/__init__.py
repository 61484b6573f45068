"""Restoring x from y = Ax + noise. `rounds.py` is the method, and `models.py` its step for each operator."""
