"""What a user declares: literals, the expressions in entries, structures, and their checks."""
