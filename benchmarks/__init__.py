"""Timing and validation scripts. Run them from the top of the checkout, as `python -m benchmarks.NAME`."""
