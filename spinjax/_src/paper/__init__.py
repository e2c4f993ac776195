"""The experiment of Section 4 of the paper."""
