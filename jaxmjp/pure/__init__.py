"""A whole fit as one pure function of a key and a data set's arrays, after a plan on the host."""
