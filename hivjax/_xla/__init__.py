"""Everything that depends on the internals of JAX, XLA or Equinox.

No other folder uses `jax.extend`, `jax._src`, `equinox.internal`, XLA options or serialised
executables. What is here only saves time, and `plain.py` switches it off. The exception is
`coefficients.py`, a differentiation rule that reads jaxprs.

This file imports nothing, so that `import hivjax` does not load JAX.
"""
