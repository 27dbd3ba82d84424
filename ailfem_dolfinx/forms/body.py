"""The one place that knows how the mesh stands for the body: all measures are applied here."""

import math
from typing import Any

import ufl

from .calculus import Expr


def radial_weight(coordinates: str, radius: Any) -> Any:
    """The circle's length or the sphere's area, for symbols or numbers; None if cartesian."""
    weights = {"cylindrical": 2 * math.pi * radius, "spherical": 4 * math.pi * radius * radius}
    return weights.get(coordinates)


class Body:
    """Turns the body's fluxes and densities into those on the mesh.

    Attributes:
        weight: The body's volume for each volume of the mesh, or None where they agree.
    """

    def __init__(self, coordinates: str, x: Expr) -> None:
        self.weight, self._coordinates, self._x = radial_weight(coordinates, x[0]), coordinates, x

    def gradient(self, on_mesh: Expr) -> Expr:
        """A gradient in the body, from that on the mesh."""
        return on_mesh

    def divergence(self, vector: Expr) -> Expr:
        """That of a vector field in the body."""
        curved_directions = {"cylindrical": 1, "spherical": 2}.get(self._coordinates, 0)
        return ufl.div(vector) + curved_directions * vector[0] / self._x[0]

    def density(self, value: Expr) -> Expr:
        """A quantity for each volume."""
        return value if self.weight is None else self.weight * value

    def on_facet(self, value: Expr) -> Expr:
        """A quantity for each area."""
        return self.density(value)

    def flux(self, vector: Expr) -> Expr:
        """A vector that is tested with a gradient."""
        return self.density(vector)

    def diffusion(self, coefficient: Expr) -> Expr:
        """A coefficient between two gradients."""
        return self.density(coefficient)
