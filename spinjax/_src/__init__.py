"""Implementation. Nothing below this package is public."""
