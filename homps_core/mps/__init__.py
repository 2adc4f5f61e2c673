"""The hierarchy as a matrix product state. `homps.sweep` is the way in.

state        what a sweep works on, and how it begins, is measured and ends
mpo          the equation as a matrix product operator
tdvp         the environments, and the generator that they leave for one or two tensors
splitting    how a tensor is split, and how bonds and levels grow
expectation  ψ⁰ and its expectation values
ordering     the order of the system's sites
engine       what prepares all these for a run
"""
