"""From trajectories to a result that one can trust. All of it is a user of `homps.Propagator`.

Imports point down this list. The end of `homps.py` says where each public name is.

    cli          How do flags become a run?
    validation   Is it right?
    spectra      Which pulses, and which grid?
    sampling     Which settings, and how many trajectories?
    results      What does the user get, and how is it kept?
    readers      What is in this table?
"""
