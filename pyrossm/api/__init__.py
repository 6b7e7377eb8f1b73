"""What users call: `fit`, its result `Fit`, `crosscheck` and `compare`."""
