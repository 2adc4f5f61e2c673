"""HEOM for a small model, and the comparison of a result with it."""
