"""A mesh's domain, as the eigenproblem of a random field sees it."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.domain_rule import DomainRule
from lrsg_mpi.stochastic.modes import turned

_BOX_RULE_POINTS = 400  # along each side of a box that lies across the field's axes


@dataclass(frozen=True)
class Domain:
    """A part of the box `bounds`, whose axes are the field's."""

    bounds: Array
    fill: float = 1.0  # the share of the box which the domain takes
    rule: DomainRule | None = None  # None where the domain is the box
    points: int = 0  # of the quadrature rule

    @classmethod
    def of(
        cls,
        centres: Array | None,
        volumes: Array | None,
        bounds: Array | None,
        angle: float,
        nodes: Array | None,
    ) -> "Domain":
        """From the arguments of `RandomField.expand`."""
        if bounds is None:
            assert centres is not None and volumes is not None
            reach = volumes ** (1 / centres.shape[1]) / 2
            bounds = np.array([[(along - reach).min(), (along + reach).max()] for along in centres.T]).T
        bounds = np.array(bounds, dtype=np.float64)
        volume = np.prod(bounds[1] - bounds[0])
        if centres is None or volumes is None or abs(volumes.sum() / volume - 1) < 1e-9:
            if not angle:
                return cls(bounds)
            centres, volumes = _box_rule(bounds)
        if angle:
            outline = turned(np.array(list(product(*bounds.T))) if nodes is None else nodes, angle)
            centres, bounds = turned(centres, angle), np.array([outline.min(axis=0), outline.max(axis=0)])
        low, high = bounds
        shares = volumes / np.prod(high - low)
        rule = DomainRule((centres - (low + high) / 2) / ((high - low) / 2), shares)
        return cls(bounds, float(shares.sum()), rule, len(shares))

    @property
    def sides(self) -> Array:
        return self.bounds[1] - self.bounds[0]

    @property
    def volume(self) -> float:
        return self.fill * float(self.sides.prod())

    def quadrature_error(self, terms: int) -> float:
        """By Weyl's law, about the squared ratio of a cell to the last mode's half wave."""
        return 0.0 if self.rule is None else (terms / self.points) ** (2 / len(self.sides))


def _box_rule(bounds: Array) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(_BOX_RULE_POINTS)
    half = (bounds[1] - bounds[0]) / 2
    square = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    return bounds.mean(axis=0) + half * square, np.outer(weights, weights).ravel() * half.prod()
