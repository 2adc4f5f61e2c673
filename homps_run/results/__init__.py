"""The sums over a run's trajectories, what the user sees of them, and their files."""
