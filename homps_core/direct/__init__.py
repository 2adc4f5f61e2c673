"""The direct hierarchy (the paper's Eq. 7): Ψ as a matrix, with a row for each member and a column for each state.

Only the members and the system's states that have weight are kept. `homps.split_step` is the way in.

    terms       the equation, sorted by what each term does to a member
    hierarchy   the arrays of a trajectory, and how it begins, is measured and ends
    selection   which states and members are kept
    step        the factors of one step
    engine      what prepares all these for a run
"""
