"""Two-time functions and third-order responses, each as a readout of the ordinary trajectory."""
