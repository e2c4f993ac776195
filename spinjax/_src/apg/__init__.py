"""The outer loop: momentum, restarts, the metric and termination."""
