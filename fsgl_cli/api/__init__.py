"""From inputs to results, with no output files. Commands and Python users both call this."""
