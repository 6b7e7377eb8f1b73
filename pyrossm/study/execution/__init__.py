"""Carrying out runs and sweeps: in this process, in workers or on a cluster."""
