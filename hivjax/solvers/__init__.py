"""The only code that steps time: adaptive, fixed-step, GPU and stochastic solvers."""
