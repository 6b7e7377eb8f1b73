"""EM: one step, its M-step and Q-function, and the guide."""
