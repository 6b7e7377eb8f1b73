"""From a vector of parameters to the matrices, and the constraints on that vector."""
