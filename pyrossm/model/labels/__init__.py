"""The names and times of data and of results: read, matched and put back, here alone."""
