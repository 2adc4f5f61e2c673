"""The drivers' command line."""
