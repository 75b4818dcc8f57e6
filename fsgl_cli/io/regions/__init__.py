"""Files of values for each region or pair of regions."""
