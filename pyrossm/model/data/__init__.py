"""Users' data, checked and brought to one form."""
