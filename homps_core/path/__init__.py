"""What does one trajectory follow, and what does it give?

equation     the terms of the generator, on a row of sites and modes
sector       the states of the system that these terms reach
reduction    the rotating frame, and loss without noise
stages       the kicks and stretches of time that it consists of
stretch      what the compiled loop takes for one stretch
readout      from what the engine measures to columns of numbers
records      what comes back
last_state   the whole hierarchy at the end
"""
