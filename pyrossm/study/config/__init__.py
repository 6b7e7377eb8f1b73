"""Configs: reading them, validating them, and planning their runs."""
