"""What the solver may ask of a nonsmooth term g, whatever its kind."""

import abc
from typing import ClassVar, NamedTuple

from jax import Array

from spinjax._src.linalg.krylov import Map


class Horizon(NamedTuple):
    """Where a term that is known only by its proximal map is probed for a certificate."""

    unit: Array  # the natural size of its argument
    cost: Array
    distance: float  # in that unit


class Support(NamedTuple):
    """A multiplier z with a finite largest z's over the domain of g."""

    normal: Array  # z itself
    terms: Array  # whose sum is that largest value
    change: Array  # z minus the multiplier that was asked for


class Recession(NamedTuple):
    """How g behaves far along a direction."""

    leak: Array  # how far the direction leaves the domain
    slopes: Array  # whose sum is g's slope there


class Term(abc.ABC):
    """A closed convex function g of a vector s. Unless it is a `Piecewise`, it is *coupled*."""

    # Whether its certificates come from a `Horizon`, and so are exact only relative to the units.
    probed: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, s: Array) -> Array:
        """The finite part of g."""

    @abc.abstractmethod
    def prox(self, v: Array, step: Array) -> tuple[Array, Array]:
        """The proximal point, and its slope in each entry of `v`; empty if g is coupled."""

    @abc.abstractmethod
    def jacobian(self, v: Array, step: Array, slope: Array) -> Map:
        """The product with a generalised Jacobian of `prox`, which gave `slope` at `v`."""

    @abc.abstractmethod
    def support(self, z: Array, horizon: Horizon) -> Support:
        """For a multiplier near z."""

    @abc.abstractmethod
    def recession(self, direction: Array, horizon: Horizon) -> Recession: ...

    def evened(self, sizes: Array) -> Array:
        """Positive numbers like `sizes` that can serve as the units of s, or as a `step`."""
        return sizes

    def smoothed(self, weight: Array) -> "Term":
        """With a barrier of this weight in the place of each inequality, if it has one."""
        return self

    def has_meaning(self, s: Array) -> Array | bool:
        """False if a trial at s shows parameters that the check of the inputs cannot see."""
        return True
