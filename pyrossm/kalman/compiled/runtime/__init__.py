"""Compiling, caching and launching kernels. No Kalman mathematics is here."""
