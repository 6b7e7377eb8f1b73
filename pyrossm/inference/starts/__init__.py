"""Starting values from the data, for any declaration."""
