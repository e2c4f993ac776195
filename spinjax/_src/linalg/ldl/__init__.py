"""An LDL' factorisation of sparse quasi-definite matrices, planned on the host and run in JAX."""
