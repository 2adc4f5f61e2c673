"""A run: `solve` sets it up, the `ladder` chooses its settings, and `counts` says how many trajectories it takes."""
