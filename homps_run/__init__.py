"""What turns one trajectory into a run: the ladder, sampling, workers, files and flags. Nothing here is public."""

__version__ = "3.0.0"
