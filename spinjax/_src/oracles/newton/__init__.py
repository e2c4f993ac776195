"""Oracles that run semismooth Newton on the dual of the subproblem."""
