"""What turns one trajectory into a run: pilot, sampling, workers, files and flags. Nothing here is public."""

__version__ = "2.0.0"
