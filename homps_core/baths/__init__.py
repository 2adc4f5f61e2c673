"""What is a bath, and its noise?

spectral_density   S(ω), and the integrals over it
given_spectra      the forms in which a user may give one
noise              the schemes, and Gaussian paths
"""
