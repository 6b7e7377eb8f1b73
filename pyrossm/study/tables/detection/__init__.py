"""Guesses at how a file is to be read. They end in keys or in warnings, and change no reading."""
