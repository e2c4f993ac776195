"""What the solver may ask of a nonsmooth term g, whatever its kind."""

import abc
from typing import ClassVar, NamedTuple

from jax import Array

from spinjax._src.linalg.bases import Basis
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
    """A closed convex function g of a vector s. It is a `Piecewise`, or `Coupled`."""

    # Whether its certificates come from a `Horizon`, and so are exact only relative to the units.
    probed: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, s: Array) -> Array:
        """The finite part of g."""

    @abc.abstractmethod
    def support(self, z: Array, horizon: Horizon) -> Support:
        """For a multiplier near z."""

    def recession(self, direction: Array, horizon: Horizon) -> Recession:
        raise NotImplementedError("a cone's recession needs a point from the oracle")

    def smoothed(self, weight: Array) -> "Term":
        """With a barrier of this weight in the place of each inequality, if it has one."""
        return self


class Spectrum(NamedTuple):
    """A proximal map at v. Its Jacobian is diag(slope) in an orthogonal basis."""

    point: Array
    excess: Array  # v minus that point, without cancellation
    slope: Array
    basis: Basis


class Coupled(Term):
    """A term that is not a sum over entries.

    Each `step` has been `evened`. A point within `margin` of a kink may be put on it.
    """

    @abc.abstractmethod
    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> Array:
        """The proximal point. Of the three views of the map, only this one has derivatives."""

    @abc.abstractmethod
    def jacobian(self, v: Array, step: Array, margin: Array | float = 0.0) -> Map:
        """The product with its generalised Jacobian, for a Krylov method."""

    @abc.abstractmethod
    def spectrum(self, v: Array, step: Array, margin: Array | float = 0.0) -> Spectrum:
        """That Jacobian in full, for a factorisation."""

    @abc.abstractmethod
    def in_units(self, unit: Array, cost: Array | float) -> "Coupled":
        """s ↦ g(unit·s)/cost, for a unit that suits the term."""

    @abc.abstractmethod
    def evened(self, sizes: Array) -> Array:
        """Numbers like `sizes` that can serve as a `step`."""

    @abc.abstractmethod
    def has_meaning(self, s: Array) -> Array:
        """False if its parameters, or a trial at s, show that it has none."""
