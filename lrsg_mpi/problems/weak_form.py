"""The integrals of a PDE over one process's cells, and what they reveal about its coefficients."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.assembly import Assembly, CellChunk, add_load, cell_chunks, streamline_weights
from lrsg_mpi.fem.geometry import interpolate
from lrsg_mpi.fem.partition import Part
from lrsg_mpi.problems.field_values import Field, place_of
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.distributions import UNIT_UNIFORM, from_description
from lrsg_mpi.stochastic.expansion import Expansion

MANY_CELLS = 50_000  # from here on, a random field varies little within a cell


@dataclass
class Findings:
    """What the summary should say about the coefficients."""

    has_wind: bool = False
    stabilised_cells: int = 0
    least_reaction: float = 0.0
    least_diffusion: float = math.inf  # over the range of the bounded variables
    least_diffusion_at: str = ""
    # For each unbounded variable, the standard deviations that take the mean coefficient to zero.
    margins: dict[str, float] = field(default_factory=dict)
    vanishing: list[str] = field(default_factory=list)  # keys of values that were zero at every place

    @property
    def diffusion_can_vanish(self) -> bool:
        return self.least_diffusion <= 0 or any(margin < math.inf for margin in self.margins.values())

    def combined(self, group: Group) -> "Findings":
        every = [Findings(**values) for values in group.allgather(asdict(self))]
        return Findings(
            any(own.has_wind for own in every),
            sum(own.stabilised_cells for own in every),
            min(own.least_reaction for own in every),
            *min((own.least_diffusion, own.least_diffusion_at) for own in every),
            {name: min(own.margins[name] for own in every) for name in self.margins},
            [key for key in self.vanishing if all(key in own.vanishing for own in every)],
        )

    def notes(self, cells: int) -> list[str]:
        if not self.stabilised_cells:
            return []
        return [f"Streamline diffusion acts on {self.stabilised_cells:,} of {cells:,} cells (Peclet over 1)."]

    def warnings(self) -> list[str]:
        found = [
            f"{name} is unbounded, and {margin:.3g} standard deviations from its mean it makes the diffusion "
            "coefficient zero, so a high degree has no solution. A truncated-normal variable avoids that."
            for name, margin in self.margins.items()
            if margin < math.inf
        ]
        found += [
            f"{key} is zero all over the mesh. Check its coordinates, or refine if it is smaller than a cell."
            for key in self.vanishing
        ]
        if self.least_diffusion <= 0:
            found.append(
                f"The diffusion coefficient can be negative or zero: with all variables at their worst it is "
                f"{self.least_diffusion:.3g} at {self.least_diffusion_at}. Lower sigma or narrow the ranges."
            )
        if self.least_reaction < 0:
            found.append(
                f"The reaction is negative in places (down to {self.least_reaction:.3g}), so the problem may "
                "not be positive definite."
            )
        return found


class WeakForm:
    """Term 0 is the mean, and term l multiplies the standardised variable l."""

    def __init__(self, description: dict[str, Any], part: Part, expansion: Expansion | None) -> None:
        def restore(stored: dict[str, Any]) -> Field:
            return Field.restore(stored, part.data)

        self.part, self.expansion, self.gauss_points = part, expansion, description["quadrature"]
        self.mean, self.source, self.reaction = (
            restore(description[k]) for k in ("diffusion", "source", "reaction")
        )
        self.wind = [restore(component) for component in description["wind"]]
        self.terms, self.source_terms = (
            [
                (Variable(t["name"], from_description(t["law"])), restore(t["shape"]))
                for t in description[kind]
            ]
            for kind in ("terms", "source_terms")
        )
        self.is_fine = sum(count for _, count in description["cells"]) >= MANY_CELLS
        self.modes = expansion.terms if expansion else 0
        self.variables = [Variable(f"xi{mode + 1}", UNIT_UNIFORM) for mode in range(self.modes)]
        self.variables += [variable for variable, _ in self.terms + self.source_terms]
        self.weights = {q["name"]: restore(q["weight"]) for q in description["quantities"] if "weight" in q}

        self.assembly = Assembly(part, 1 + len(self.variables), part.data["fixed"])
        self.integrals = {name: np.zeros(len(part.nodes)) for name in self.weights}
        self.reaction_sizes = np.zeros(len(part.nodes))
        unbounded = [v.name for v, _ in self.terms if math.isinf(np.ptp(v.distribution.support))]
        self.findings = Findings(margins=dict.fromkeys(unbounded, math.inf))
        watched = [
            self.source,
            *(shape for _, shape in self.terms + self.source_terms),
            *self.weights.values(),
        ]
        self.findings.vanishing = [value.key for value in watched if not value.is_zero]

    def _watched(self, value: Field, chunk: CellChunk) -> Array:
        values = value.at(chunk)
        if value.key in self.findings.vanishing and values.any():
            self.findings.vanishing.remove(value.key)
        return values

    def integrate(self) -> None:
        self.assembly.loads[0] += self.part.data["flux"]
        with np.errstate(over="ignore", invalid="ignore"):
            for chunk in cell_chunks(self.part.points, self.part.cells, self.gauss_points):
                test = self._add_transport(chunk, self._add_diffusion(chunk))
                self._add_sources(chunk, test)
                for name, weight in self.weights.items():
                    add_load(
                        self.integrals[name],
                        chunk.nodes,
                        chunk.shape_values,
                        chunk.weights * self._watched(weight, chunk),
                    )
        for array in (self.assembly.values, self.assembly.loads, *self.integrals.values()):
            if not max(array.max(initial=0), -array.min(initial=0)) < 1e100:
                raise InputError(
                    "The coefficients or data are too large to compute with (over 1e100). Change their units."
                )

    @cached_property
    def _nodal_modes(self) -> Array:
        assert self.expansion is not None
        return self.expansion.evaluate(self.part.points)

    def _modes(self, chunk: CellChunk) -> Array:
        """(cells, places, modes). Interpolating from the nodes is of second order too, and far cheaper."""
        if self.expansion is None:
            return np.zeros((1, 1, 0))
        if chunk.is_simplex:
            return interpolate(self._nodal_modes, chunk.nodes, chunk.shape_values.mean(axis=0, keepdims=True))
        if self.is_fine:
            return interpolate(self._nodal_modes, chunk.nodes, chunk.shape_values)
        places = chunk.coordinates
        return self.expansion.evaluate(places.reshape(-1, places.shape[2])).reshape(*places.shape[:2], -1)

    def _add_diffusion(self, chunk: CellChunk) -> Array:
        """Returns the mean coefficient."""

        def lumped(values: Array) -> Array:
            weighted = chunk.weights * values
            return weighted @ np.ones((weighted.shape[1], 1)) if chunk.is_simplex else weighted

        modes = self._modes(chunk)
        weights = np.empty((*chunk.gradients.shape[:2], 1 + self.modes + len(self.terms)))
        np.multiply(modes, lumped(np.ones((1, 1)))[:, :, None], out=weights[:, :, 1 : 1 + self.modes])
        mean = self.mean.at(chunk)
        worst = np.abs(modes) @ np.full(self.modes, UNIT_UNIFORM.low)  # the most that the variables take away
        spreads = {}
        for column, (variable, shape) in enumerate(self.terms, start=1 + self.modes):
            law, values = variable.distribution, self._watched(shape, chunk)
            mean = mean + law.expectation * values
            weights[:, :, column] = lumped(law.deviation * values)
            if variable.name in self.findings.margins:
                spreads[variable.name] = law.deviation * np.abs(values)
            else:
                worst = worst + np.minimum(*((end - law.expectation) * values for end in law.support))
        weights[:, :, 0] = lumped(mean)
        self._inspect_diffusion(chunk, mean, mean + worst, spreads)
        self.assembly.add(chunk.nodes, chunk.gradients, chunk.gradients, weights)
        return mean

    def _inspect_diffusion(
        self, chunk: CellChunk, mean: Array, least: Array, spreads: dict[str, Array]
    ) -> None:
        if mean.min() <= 0:
            counted = ", with the terms' means added," if self.terms else ""
            unnamed = ' Regions left out count as 0: name each, or "all".' if self.mean.regions else ""
            raise InputError(
                f"{self.mean.key}{counted} is {mean.min():.6g} at {place_of(-mean, chunk)}. "
                f"Make it positive everywhere.{unnamed}"
            )
        findings = self.findings
        if least.min() < min(findings.least_diffusion, np.finfo(float).tiny):
            findings.least_diffusion, findings.least_diffusion_at = (
                float(least.min()),
                place_of(-least, chunk),
            )
        for name, spread in spreads.items():
            if (largest := float((spread / mean).max())) > 0:
                findings.margins[name] = min(findings.margins[name], 1 / largest)

    def _add_transport(self, chunk: CellChunk, diffusion: Array) -> Array:
        """Add the wind and the reaction. Returns the test functions, which lean upwind where needed."""
        test = chunk.shape_values
        if not self.wind and self.reaction.is_zero:
            return test
        shape = (*chunk.weights.shape, test.shape[1])
        reaction = self.reaction.at(chunk)
        self.findings.least_reaction = min(self.findings.least_reaction, float(reaction.min()))
        add_load(self.reaction_sizes, chunk.nodes, test, chunk.weights * np.abs(reaction))
        trial = reaction[:, :, None] * test
        if self.wind:
            wind = [component.at(chunk) for component in self.wind]
            self.findings.has_wind |= any(component.any() for component in wind)
            along = sum(part[:, :, None] * chunk.gradients[..., axis] for axis, part in enumerate(wind))
            mean_wind = np.stack([chunk.mean(component) for component in wind], axis=1)
            leaning = streamline_weights(chunk, mean_wind, chunk.mean(diffusion))
            self.findings.stabilised_cells += int(
                np.count_nonzero(leaning[self.part.owned[chunk.nodes[:, 0]]])
            )
            trial, test = trial + along, test + leaning[:, None, None] * along
        pair = (np.broadcast_to(functions, shape)[..., None].copy() for functions in (test, trial))
        self.assembly.add(chunk.nodes, next(pair), next(pair), chunk.weights[:, :, None])
        return test

    def _add_sources(self, chunk: CellChunk, test: Array) -> None:
        loads, mean = self.assembly.loads, self._watched(self.source, chunk)
        for row, (variable, shape) in enumerate(self.source_terms, start=1 + self.modes + len(self.terms)):
            values = self._watched(shape, chunk)
            mean = mean + variable.distribution.expectation * values
            add_load(
                loads[row], chunk.nodes, test, chunk.weights * (variable.distribution.deviation * values)
            )
        if mean.any():
            add_load(loads[0], chunk.nodes, test, chunk.weights * mean)
