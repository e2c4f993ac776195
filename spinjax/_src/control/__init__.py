"""Optimal control: an interior-point method over a Riccati recursion. It is our addition."""
