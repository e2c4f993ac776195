"""The constraints and penalties of a call: as the user gives them, and checked."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.inputs import affine_input, elastic_input, function_input, labels
from spinjax._src.inputs.arrays import Reader, check_not_negative, on_the_host
from spinjax._src.inputs.cone_input import listed
from spinjax._src.inputs.sparse_input import module_of
from spinjax._src.linalg.operators import Dense, Identity, Operator
from spinjax._src.model.canonical import Block
from spinjax._src.prox.norms import L1
from spinjax._src.prox.penalty import Penalty
from spinjax._src.tracing.closure import close

# A bound of this size or more is no bound. The margin lets 1e20 through in float32.
NO_BOUND = 0.999999e20
# What None stands for, in an entry of each of these.
ABSENT = {"h": np.inf, "h_lower": -np.inf, "lb": -np.inf, "ub": np.inf, "l1": 0.0}


def _is_sequence_of_scalars(value: Any) -> bool:
    return type(value) in (list, tuple) and all(own is None or np.isscalar(own) for own in value)


class Terms(NamedTuple):
    """Everything of a problem but its smooth objective."""

    A: Any = None
    b: Any = None
    G: Any = None
    h: Any = None
    h_lower: Any = None
    lb: Any = None
    ub: Any = None
    l1: Any = None
    elastic: Any = None  # once checked, a vector for A, for G and for each function; or None
    penalty: Any = None
    cones: Any = ()  # the user's objects; once checked, blocks
    constraints: Any = None  # the user's objects; once checked, `Functions` or None

    def arrays(self) -> list[Any]:
        """Whatever has a say in the precision, before the check."""
        cones = (part for item in listed(self.cones) for part in vars(item).values())
        bounds = jax.tree.leaves(function_input.listed(self.constraints))
        trees = self.lb, self.ub, self.l1, self.elastic
        leaves = jax.tree.leaves(trees, is_leaf=_is_sequence_of_scalars)
        return [*self._replace(cones=None, constraints=None), *cones, *bounds, *leaves]

    def warn_if_misaligned(self, **of_variables: Any) -> None:
        """Before the check. `of_variables` has the call's other arguments that run over x."""
        of_variables |= {"lb": self.lb, "ub": self.ub, "l1": self.l1}
        fields = getattr(self.penalty, "__dict__", {})
        of_variables |= {f"penalty.{name}": value for name, value in fields.items()}
        weight = (self.elastic if isinstance(self.elastic, Mapping) else {}).get
        blocks = {
            "A": (self.A, {"b": self.b, 'elastic["A"]': weight("A")}),
            "G": (self.G, {"h": self.h, "h_lower": self.h_lower, 'elastic["G"]': weight("G")}),
        }
        for index, cone in enumerate(listed(self.cones)):
            blocks[f"cones[{index}].F"] = cone.F, {f"cones[{index}].g": cone.g}
        labels.warn_if_misaligned(of_variables, blocks)

    def rows(self) -> tuple[int, int]:
        """The numbers of rows of A, and of G with those of the functions, once checked."""
        A, G = (0 if matrix is None else matrix.shape[0] for matrix in (self.A, self.G))
        return A, G + self.nonlinear_rows

    @property
    def nonlinear_rows(self) -> int:
        return 0 if self.constraints is None else self.constraints.size

    @property
    def height(self) -> int:
        """The number of rows of A, G, the functions and the cones."""
        return sum(self.rows()) + sum(block.operator.shape[0] for block in self.cones)

    @property
    def has_box(self) -> bool:
        return any(term is not None for term in (self.lb, self.ub, self.l1))

    @property
    def is_polyhedral(self) -> bool:
        """Whether there is no coupled block."""
        return self.penalty is None and not self.cones

    def coupled(self, n: int) -> list[Block]:
        return [*self.cones, *([] if self.penalty is None else [Block(Identity(n), self.penalty)])]

    def lengths(self, n: int) -> list[int]:
        """Those of the multipliers of the blocks after the rows."""
        return [n] * self.has_box + [block.operator.shape[0] for block in self.coupled(n)]


def _operator(
    reader: Reader, name: str, matrix: Any, n: int, because: str
) -> tuple[Operator, Array | None]:
    """A matrix; or the linear part of an affine function, raveled, with its value at zero."""
    if isinstance(matrix, Operator) or not callable(matrix):
        return reader.operator(name, matrix, n, because), None
    closure, result = reader.traced(name, matrix, n, because)
    requirement = f"{name} must be a linear function of x, or an affine one"
    if result.ndim > 1:
        requirement = f"{name}(x) must return a vector or an array that is affine in x"
    linear, offset = affine_input.split(reader, name, closure, n, requirement)
    return reader.operator(name, lambda x: linear(x).ravel(), n, because), offset


def _less(side: Array, offset: Array) -> Array:
    """side - offset. No bound stays no bound, unless the offset is NaN."""
    xp = module_of(side, offset)
    return side - xp.where((abs(side) >= NO_BOUND) & ~xp.isnan(offset), 0, offset)


def _block(
    reader: Reader, name: str, matrix: Any, sides: dict[str, Any], n: int, because: str
) -> tuple[list[Any], elastic_input.RowReader]:
    """A matrix and its right-hand sides, all None if there are no rows; and its weights' reader."""
    given = {side: value for side, value in sides.items() if value is not None}
    operator: Operator
    if matrix is None:
        for side, value in given.items():
            if reader.array(side, value, ABSENT.get(side)).size:
                raise ValueError(
                    f"{side} of shape {np.shape(value)} was given without its matrix {name}"
                )
        operator, offset, why = Dense(np.zeros((0, n))), None, f"there is no {name}"  # type: ignore[arg-type]
    else:
        operator, offset = _operator(reader, name, matrix, n, because)
        why = f"{name} has shape {operator.shape}"
    m = operator.shape[0]
    if m and not given:
        raise ValueError(
            f"{name} of shape {operator.shape} was given without its right-hand side"
            f" {' or '.join(sides)}"
        )

    def vector(label: str, value: Any, absent: float | None = np.inf) -> Array:
        shape = () if offset is None else offset.shape
        if len(shape) > 1 and reader.array(label, value, absent).shape != (m,):
            return reader.raveled(label, value, shape, f"{name}(x) has shape", absent)
        return reader.vector(label, value, m, why, absent)

    def right_side(label: str) -> Array:
        found = vector(label, given[label], ABSENT.get(label))
        return found if offset is None else _less(on_the_host(found), offset.ravel())

    found = [operator, *(right_side(label) if label in given else None for label in sides)]
    return found if m else [None] * len(found), vector


def _penalty(reader: Reader, penalty: Any, n: int) -> Penalty:
    if not all(callable(getattr(penalty, name, None)) for name in ("value", "prox")):
        raise TypeError(
            "penalty must be an object of spinjax.prox, or have the methods value(x) and"
            f" prox(x, step); got {type(penalty).__name__}. A price on the violation of rows is"
            ' elastic={"G": weights}.'
        )
    x, step = (jax.ShapeDtypeStruct(shape, reader.dtype) for shape in ((n,), ()))
    value, result = close(lambda x: jnp.asarray(penalty.value(x), reader.dtype), x, name="penalty")
    if result.shape != ():
        raise ValueError(f"penalty.value(x) must return a scalar, but returns shape {result.shape}")
    prox, result = close(
        lambda *args: jnp.asarray(penalty.prox(*args), reader.dtype), x, step, name="penalty"
    )
    if result.shape != (n,):
        raise ValueError(
            f"penalty.prox(x, step) must return shape ({n},), but returns {result.shape}"
        )
    return Penalty(value, prox)


def checked(
    reader: Reader, terms: Terms, n: int, because: str, results: Sequence[tuple[int, ...]] = ()
) -> Terms:
    """Checks every argument against the number of variables, which is n `because`.

    The cones and the functions are checked already. `results` has the shapes of the latter.
    """
    (A, b), of_A = _block(reader, "A", terms.A, {"b": terms.b}, n, because)
    sides = {"h": terms.h, "h_lower": terms.h_lower}
    (G, h, h_lower), of_G = _block(reader, "G", terms.G, sides, n, because)
    raveled = functools.partial(reader.raveled, because=function_input.RESULT, absent=np.inf)
    of_functions = (functools.partial(raveled, shape=shape) for shape in results)
    elastic = elastic_input.read(reader, terms.elastic, [of_A, of_G, *of_functions])
    lb, ub, l1 = (
        None if value is None else reader.vector(name, value, n, because, ABSENT[name])
        for name, value in (("lb", terms.lb), ("ub", terms.ub), ("l1", terms.l1))
    )
    if type(terms.l1) in (int, float) and terms.l1 == 0:
        l1 = None
    check_not_negative("l1", l1)

    penalty = terms.penalty
    if type(penalty) is L1:
        # As part of the polyhedral term it keeps the cold start and the exact active set.
        weight = reader.vector("penalty.weight", penalty.weight, n, because)
        l1, penalty = weight if l1 is None else l1 + weight, None
    if penalty is not None:
        penalty = _penalty(reader, penalty, n)
    return Terms(A, b, G, h, h_lower, lb, ub, l1, elastic, penalty, terms.cones, terms.constraints)
