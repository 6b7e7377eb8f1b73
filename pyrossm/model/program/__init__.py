"""The model as a Pyro program: its sites, distributions, plates and parameter store."""
