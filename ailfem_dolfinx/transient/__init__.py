"""Runs in time: a thin layer over the stationary solver. `march.py` is the loop."""
