"""Writing LLVM in Python: values, loops, memory and matrices. No Kalman mathematics is here."""
