"""Configs and tables in, runs and sweeps, results out."""
