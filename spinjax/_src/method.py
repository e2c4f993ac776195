"""The options of the method."""

from dataclasses import dataclass

from spinjax._src.apg.schedules import momentum_rule


@dataclass(frozen=True, kw_only=True)
class SpinAPG:
    """Options of the solver. Every choice runs Algorithm 1 and ends in the same KKT check.

    Attributes:
        metric: `"dense"` measures steps with the Hessian and needs few of them. `"diagonal"` needs
            only products with the data. `"auto"` chooses by the size and kind of the data.
        linear_solver: For Newton systems: `"cholesky"`, `"ldl"` for a sparse factorisation,
            `"cg"`, or `"auto"`, which chooses by the kind of data and the predicted work.
        momentum: `"nesterov"` or `"chambolle-dossal"`. The default is the first, unless `alpha`
            is given.
        alpha: The parameter α ≥ 3 of Chambolle and Dossal's rule; 4 if not given.
        restart: Whether to drop the momentum when it points uphill.
        cold_start: Whether Newton's method may take interior-point steps to find its x⁰; and
            with a penalty, whether it may try the diagonal metric first.
        oracle: What solves the subproblems: `"active-set"`, for small dense problems, or
            `"newton"`. `"auto"` chooses by the shapes, and takes Newton's method if another option
            is set that concerns it.

    >>> method = spinjax.SpinAPG(metric="diagonal", momentum="chambolle-dossal")
    >>> spinjax.solve_qp([[2.0]], [-4.0], ub=1.0, method=method).x.round(3).tolist()
    [1.0]
    """

    metric: str = "auto"
    linear_solver: str = "auto"
    momentum: str | None = None
    alpha: float | None = None
    restart: bool = True
    cold_start: bool = True
    oracle: str = "auto"

    def __post_init__(self) -> None:
        choices = {
            "metric": ("auto", "dense", "diagonal"),
            "linear_solver": ("auto", "cg", "cholesky", "ldl"),
            "restart": (True, False),
            "cold_start": (True, False),
            "oracle": ("auto", "active-set", "newton"),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}")
        momentum_rule(self.momentum, self.alpha)
        for name, value in (
            ("metric", "diagonal"),
            ("linear_solver", "cg"),
            ("linear_solver", "ldl"),
        ):
            if self.oracle == "active-set" and getattr(self, name) == value:
                raise ValueError(
                    f"{name}={value!r} needs oracle='newton' or 'auto': the active-set oracle"
                    " works with a dense factor of the Hessian"
                )
