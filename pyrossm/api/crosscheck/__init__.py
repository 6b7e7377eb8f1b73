"""Every method on one model, side by side, each verified against the Pyro program."""
