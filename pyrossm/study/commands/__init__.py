"""The commands beside `run`, one a file. Each returns what is to be printed or written."""
