"""What the coefficients' values reveal: faults to refuse, and doubts for the summary."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.columns import Columns
from lrsg_mpi.problems.field_values import place_of
from lrsg_mpi.problems.integrals import Sample
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.problems.worst_case import range_of, trial_values
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.factors import Factor

_SAFE_MARGIN = 20.0  # standard deviations, which no Gauss point of the highest degree reaches
_SUSPECTS = 16  # places in a run of cells, at which trial values of the variables test a bound
_COARSEST_LAYER = 6.0  # reaction h^2 / a, past which neighbours couple with the wrong sign


@dataclass
class Findings:
    """What the summary should say about the coefficients."""

    has_wind: bool = False
    stabilised_cells: int = 0
    least_reaction: float = 0.0  # over the range of the variables
    least_diffusion: tuple[float, str] = (math.inf, "")  # over the range of the bounded variables; where
    coarsest_layer: tuple[float, str] = (0.0, "")  # reaction h^2 / a; where
    # For each unbounded variable, the standard deviations that take the mean coefficient to zero.
    margins: dict[str, float] = field(default_factory=dict)
    vanishing: list[str] = field(default_factory=list)  # keys of values that were zero at every place

    @property
    def diffusion_can_vanish(self) -> bool:
        return self.least_diffusion[0] <= 0 or any(margin < math.inf for margin in self.margins.values())

    def combined(self, group: Group) -> "Findings":
        every = [Findings(**values) for values in group.allgather(asdict(self))]
        return Findings(
            any(own.has_wind for own in every),
            sum(own.stabilised_cells for own in every),
            min(own.least_reaction for own in every),
            min(own.least_diffusion for own in every),
            max(own.coarsest_layer for own in every),
            {name: min(own.margins[name] for own in every) for name in self.margins},
            [key for key in every[0].vanishing if all(key in own.vanishing for own in every)],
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
            if margin < _SAFE_MARGIN
        ]
        found += [
            f"{key} is zero all over the mesh. Check its coordinates, or refine if it is smaller than a cell."
            for key in self.vanishing
        ]
        least, where = self.least_diffusion
        if least <= 0:
            found.append(
                f"The diffusion coefficient can be negative or zero: with all variables at their worst it is "
                f"{least:.3g} at {where}. Lower sigma or narrow the ranges."
            )
        if self.least_reaction < 0:
            found.append(
                f"The reaction is negative in places, or for some values of the variables (down to "
                f"{self.least_reaction:.3g}), so the problem may not be positive definite."
            )
        ratio, where = self.coarsest_layer
        if ratio > _COARSEST_LAYER:
            found.append(
                f"The reaction's layers are not resolved: at {where} a cell is {math.sqrt(ratio):.3g} times "
                "their width, sqrt(diffusion / reaction), so the solution can overshoot beside them. Refine "
                f"the mesh there until that is under {math.sqrt(_COARSEST_LAYER):.2g}."
            )
        return found


class Inspector:
    """Gathers the findings from the cells that it is shown."""

    def __init__(self, terms: Sequence[FormTerm], variables: Sequence[Variable], fixed: Array) -> None:
        """`fixed` holds the user's numbers of the fixed nodes."""
        laws, self._fixed = [variable.distribution for variable in variables], fixed
        self._terms = {form: [t for t in terms if t.form == form and not t.output] for form in Form}
        columns = Columns(laws)
        self._spreads = {t: columns.spread(t.factors) for t in terms if t.form.is_bilinear and not t.output}
        unbounded = {
            Factor.germ(m): v.name for m, v in enumerate(variables) if np.isinf(laws[m].support).all()
        }
        self._unbounded = {column: unbounded[f] for column, f in enumerate(columns.factors) if f in unbounded}
        self._laws, self._factors = laws, columns.factors
        self._ranges = np.array([range_of(factor, laws) for factor in columns.factors])
        self._ranges[list(self._unbounded)] = 0
        # Each term at its own worst is a true worst case, unless they share variables or turn a tensor.
        own = [term for term in self._terms[Form.DIFFUSION] if term.series is None]
        shared = Counter((term.axes, m) for term in own for m in term.factor.variables)
        is_turned = any(len(set(term.axes)) > 1 for term in own)
        self._bound_is_reached = not is_turned and max(shared.values(), default=0) < 2
        # Random parts of a tensor are weighted with these, to see if it is symmetric for all values.
        self._generic = np.cos(np.arange(len(columns.factors)))
        self._watched = [
            part
            for term in terms
            if term.form == Form.LOAD or term.variable
            for part in term.fields
            if not part.is_zero
        ]
        self._has_inner_layers = any(
            term.patches or any(part.can_jump for part in term.fields)
            for term in terms
            if not term.output and (term.form.is_load or term.form == Form.REACTION)
        )
        keys = dict.fromkeys(part.key for part in self._watched)
        self.findings = Findings(margins=dict.fromkeys(self._unbounded.values(), math.inf), vanishing=[*keys])
        self.anchors: list[Array] = []  # the user's numbers of nodes where a reaction acts

    @cached_property
    def _trials(self) -> Array:
        """The columns' factors at trial values of the variables: (trials, columns)."""
        return trial_values(self._factors, self._laws)

    def _tried(self, term: FormTerm, *, bounded: bool) -> Array:
        """A term's one factor in each trial. With `bounded`, a plain normal variable stays at its mean."""
        spread = self._spreads[term]
        scale = 0.0 if bounded and spread.columns[0] in self._unbounded else spread.scales[0]
        return spread.means[0] + scale * self._trials[:, spread.columns[0]]

    def watch(self, sample: Sample) -> None:
        """Strike off the sources, shapes and weights that do not vanish in these cells."""
        for part in self._watched:
            if part.key in self.findings.vanishing and sample.field(part).any():
                self.findings.vanishing.remove(part.key)

    def see(self, sample: Sample) -> None:
        findings, chunk, space = self.findings, sample.chunk, sample.space
        diffusion = self._see_diffusion(sample)
        findings.has_wind |= any(sample.fields(term).any() for term in self._terms[Form.WIND])
        if sample.rule.has_wind:
            findings.stabilised_cells += int(np.count_nonzero(sample.leaning[space.owned[chunk.nodes[:, 0]]]))
        if reactions := self._terms[Form.REACTION]:
            reaction = np.asarray(sum(self._spreads[t].means[0] * sample.fields(t) for t in reactions))
            findings.least_reaction = min(findings.least_reaction, self._least_reaction(sample, reaction))
            acting = np.broadcast_to(np.any(reaction, axis=1), len(chunk.nodes))
            self.anchors.append(space.nodes[chunk.nodes[acting]].ravel())
            carried = sum(part**2 for part in sample.wind) / np.where(reaction > 0, reaction, np.inf)
            self._see_layers(sample, chunk.mean(reaction / (diffusion + carried)))  # a wind widens them

    def _least_reaction(self, sample: Sample, mean: Array) -> float:
        terms = self._terms[Form.REACTION]
        if not any(term.factor.variables for term in terms):
            return float(mean.min())
        tried = np.array([self._tried(term, bounded=False) for term in terms])
        values = np.stack(np.broadcast_arrays(*map(sample.fields, terms)), axis=2).reshape(-1, len(terms))
        bound = np.minimum(values * tried.min(axis=1), values * tried.max(axis=1)).sum(axis=1)
        found = values[np.argsort(bound)[:_SUSPECTS]] @ tried
        return float(found.min()) if found.min() < -1e-12 * found.max() else 0.0

    def _see_diffusion(self, sample: Sample) -> Array:
        """Returns the mean coefficient; of a tensor, its least eigenvalue."""
        chunk, terms, dim = sample.chunk, self._terms[Form.DIFFUSION], sample.chunk.gradients.shape[3]
        means: dict[tuple[int, ...], Array] = {}
        worst: dict[tuple[int, ...], Array] = {}  # the most that the variables take away
        deviations: dict[str, Array] = {}
        skew: dict[tuple[int, ...], Array] = {}
        of_field = turning = np.zeros((1, 1))  # the most that the random field and the off-diagonals take
        for term in terms:
            spread, values = self._spreads[term], sample.fields(term)[:, :, None]
            if term.series is not None:
                values = values * sample.series(term.series, centres=chunk.is_affine)
            if spread.means.any():
                means[term.axes] = means.get(term.axes, 0.0) + values @ spread.means
            low, high = self._ranges[spread.columns].T * spread.scales
            if len(set(term.axes)) > 1:
                tried = values @ (spread.means + spread.scales * self._generic[spread.columns])
                skew[term.axes] = skew.get(term.axes, 0.0) + tried
                turning = turning - np.abs(values) @ np.maximum(np.abs(low), np.abs(high))
            elif spread.scales.any():
                loss = values @ ((low + high) / 2) - np.abs(values) @ np.abs((high - low) / 2)
                of_field = of_field if term.series is None else of_field + loss
                worst[term.axes] = worst.get(term.axes, 0.0) + loss
                if name := self._unbounded.get(int(spread.columns[0])):
                    deviations[name] = deviations.get(name, 0.0) + np.abs(spread.scales[0] * values[:, :, 0])
        mean = _least_eigenvalues(means, dim)
        self._refuse_faults(sample, mean, skew)
        least = mean + worst.pop((), 0.0) + turning / 2
        if worst:
            lowest = means | {axes: means.get(axes, 0.0) + loss for axes, loss in worst.items()}
            least = least - mean + _least_eigenvalues(lowest, dim)
        if least.min() <= 0 and not self._bound_is_reached:
            least = self._least_in_trials(sample, least, of_field)
        if least.min() < min(self.findings.least_diffusion[0], np.finfo(float).tiny):
            self.findings.least_diffusion = float(least.min()), place_of(-least, chunk)
        for name, deviation in deviations.items():
            if (largest := float((deviation / mean).max())) > 0:
                self.findings.margins[name] = min(self.findings.margins[name], 1 / largest)
        return mean

    def _least_in_trials(self, sample: Sample, bound: Array, of_field: Array) -> Array:
        """The least eigenvalue that trials give where `bound` is lowest, and infinity elsewhere."""
        shape = sample.chunk.weights.shape
        suspects = np.unravel_index(np.argsort(np.broadcast_to(bound, shape), axis=None)[:_SUSPECTS], shape)
        entries: dict[tuple[int, ...], Array] = {(): np.broadcast_to(of_field, shape)[suspects][:, None]}
        for term in (term for term in self._terms[Form.DIFFUSION] if term.series is None):
            values = np.broadcast_to(sample.fields(term), shape)[suspects]
            entries[term.axes] = entries.get(term.axes, 0.0) + np.outer(
                values, self._tried(term, bounded=True)
            )
        least = np.full(shape, np.inf)
        least[suspects] = _least_eigenvalues(entries, sample.chunk.gradients.shape[3]).min(axis=1)
        return least

    def _refuse_faults(self, sample: Sample, mean: Array, skew: dict[tuple[int, ...], Array]) -> None:
        terms = self._terms[Form.DIFFUSION]
        own = next(term.fields[0] for term in terms if term.fields and not term.variable)
        key = own.key.partition("[")[0]
        for (row, column), upper in skew.items():
            difference = np.abs(upper - skew.get((column, row), 0.0))
            if (uneven := difference > 1e-9 * (np.abs(upper) + np.abs(mean))).any():
                raise InputError(
                    f"{key} is not symmetric at {place_of(uneven, sample.chunk)}: make its entries "
                    f"({row + 1}, {column + 1}) and ({column + 1}, {row + 1}) equal."
                )
        if mean.min() <= 0:
            counted = ", with the terms' means added," if any(term.variable for term in terms) else ""
            unnamed = ' Regions left out count as 0: name each, or "all".' if own.regions else ""
            verb, aim = ("has the eigenvalue", " definite") if any(t.axes for t in terms) else ("is", "")
            raise InputError(
                f"{key}{counted} {verb} {mean.min():.6g} at {place_of(-mean, sample.chunk)}. "
                f"Make it positive{aim} everywhere.{unnamed}"
            )

    def _see_layers(self, sample: Sample, ratios: Array) -> None:
        """Layers form at Dirichlet walls, and wherever the data jump. `ratios` is reaction / a."""
        chunk = sample.chunk
        slopes = np.linalg.norm(chunk.gradients, axis=3).max(axis=(1, 2))
        if not (ratios > _COARSEST_LAYER * slopes**2 / 4).any():
            return
        at_wall = np.isin(sample.space.nodes[chunk.nodes], self._fixed).astype(float)
        across = np.linalg.norm(np.einsum("cqkd,ck->cqd", chunk.gradients, at_wall), axis=2).max(axis=1)
        inside = slopes if self._has_inner_layers else np.inf
        coarseness = ratios / np.where(across > 1e-6 * slopes, across, inside) ** 2
        found = float(coarseness.max()), place_of(coarseness[:, None], chunk)
        self.findings.coarsest_layer = max(self.findings.coarsest_layer, found)


def _least_eigenvalues(entries: dict[tuple[int, ...], Array], dim: int) -> Array:
    """Of the tensor with these entries, where () is a multiple of the identity."""
    least = entries.get((), np.zeros((1, 1)))
    others = {axes: values for axes, values in entries.items() if axes}
    if not others:
        return least
    tensor = np.zeros((*np.broadcast_shapes(*(values.shape for values in others.values())), dim, dim))
    for (row, column), values in others.items():
        tensor[..., row, column] = values
    return least + np.linalg.eigvalsh(tensor)[..., 0]
