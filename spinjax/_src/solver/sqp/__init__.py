"""Sequential quadratic programming, for nonlinear constraints and for local minima."""
