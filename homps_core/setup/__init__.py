"""What do a model and its settings become?

problem    a model on a grid of times, with the fits of its baths
scales     how fast it moves
settings   the numerical settings
defaults   first guesses for those that were left out
signals    the noise, the drives and the disorder of trajectory i
"""
