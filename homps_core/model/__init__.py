"""What is the system?

operators    sums of products of matrices on sites
states       pure and mixed initial states
parts        the checks that fit operators to the sites
drives       functions of time, as averages over steps
aggregates   the arguments of `chain`
geometry     positions, distances and traps
vibrations   strong modes as sites of the system
"""
