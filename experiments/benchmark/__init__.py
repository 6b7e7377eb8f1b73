"""Time pyrossm beside its peers, and check that the answers agree.

    python -m experiments.benchmark [SECTION ...] [--device DEVICE]

A section is any module in this folder with a function `run(device: str) -> bool`, which prints its
table and tells whether the answers agreed. Timings never decide the exit status.
"""
