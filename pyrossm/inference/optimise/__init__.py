"""Batched L-BFGS from many starts, with its preconditioner, boundaries and unbounded cases."""
