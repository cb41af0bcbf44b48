"""A step's time: paced runs, counted cycles, and the time of each layer."""
