"""The small parts that the method in `homps` is made of. Nothing here is public."""
