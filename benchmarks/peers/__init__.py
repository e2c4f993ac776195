"""Other solvers, each behind the interface that its benchmark times."""
