"""Penalties and their proximal maps."""
