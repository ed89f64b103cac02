"""Which arrays an export holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.nodal_coefficient import has_model
from lrsg_mpi.results import statistics
from lrsg_mpi.results.model_fields import ModelFields
from lrsg_mpi.results.parameters import group_mask
from lrsg_mpi.results.result import Result
from lrsg_mpi.text import printable
from lrsg_mpi.verification.flux_errors import CheckedFlux, exact_fluxes

_MODE_SHAPES = 12
_VALUES_OF_A_REALISATION = 24  # at most, for a node: u, the flux and a tensor, and their copies


@dataclass(frozen=True)
class Choice:
    """What is written beside the statistics of u."""

    modes: int | None = None
    flux: Callable[[], CheckedFlux] | None = None  # called once the cheap checks have passed
    rows: Array | None = None  # parameters, already checked, of the realisations


def _in_three_dimensions(values: Array) -> Array:
    """Plane vectors and tensors get zeros, without which ParaView takes them for neither."""
    if values.shape[1:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return values.reshape(len(values), -1) if values[0].size > 1 else values.ravel()


class ExportFields:
    """`arrays` have a row for each point, and `facts` are about the whole."""

    def __init__(self, result: Result, choice: Choice, extra: Mapping[str, Any]) -> None:
        self._result, self._points = result, len(result.mesh_points())
        self._modes = None if choice.modes is None else whole_number("The number of modes", choice.modes, 0)
        self.facts: dict[str, Any] = {"converged": int(result.converged), "residual": result.summary.residual}
        given = {name: self._checked(name, values) for name, values in extra.items()}
        fields = {"mean": result.mean(), "std": result.std()} | self._sobol()
        if choice.rows is not None:
            count = len(choice.rows)
            size = 8 * count * result.n_x * (_VALUES_OF_A_REALISATION if has_model(result.record) else 1)
            require_memory(result.group, size, f"{count} realisations", "Export fewer at a time.")
            fields |= _numbered("realisation", result.realisations(choice.rows))
        if choice.flux or has_model(result.record):
            # A user's own array of such a name takes its place, as it did before these were written.
            fields |= {name: values for name, values in self._of_model(choice).items() if name not in given}
        for name in given.keys() & fields.keys():
            raise InputError(f"The field name {name!r} is taken. Choose another.")
        # XML has no control characters.
        self.arrays = {printable(name): self._by_point(values) for name, values in (fields | given).items()}

    def _by_point(self, values: Array) -> Array:
        return _in_three_dimensions(values.reshape(self._points, -1) if values.ndim == 1 else values)

    def _checked(self, name: str, values: Any) -> Array:
        if not isinstance(name, str) or not name:
            raise InputError(f"The field name {name!r} is not text. Choose another.")
        field, points = np.asarray(values), self._points
        tails = (), (2,), (3,), (2, 2), (3, 3)
        shapes = [(self._result.n_x,), *((points, *tail) for tail in tails)]
        if field.shape not in shapes or field.dtype.kind not in "biuf":
            raise InputError(
                f"The field {name!r} must have a real number, vector or tensor for each of {points} nodes."
            )
        return field.astype(np.float64, copy=False)

    def _sobol(self) -> dict[str, Array]:
        result, fields = self._result, {}
        skipped = set() if self._modes is None else set(result.field_variables[self._modes :])
        for column, name in enumerate(result.variable_names):
            if name not in skipped:
                fields[f"sobol_first_{name}"] = result.sobol[0][:, column]
                fields[f"sobol_total_{name}"] = result.sobol[1][:, column]
        if result.chaos and result.field_variables:
            group = group_mask(result.chaos, result.field_variables)
            fields["field_sobol_first"], fields["field_sobol_total"] = statistics.group_shares(
                result.ordered.y, result.z, result.chaos.indices, group, result.variance
            )
        return fields

    def _of_model(self, choice: Choice) -> dict[str, Array]:
        model = ModelFields(self._result)
        fields: dict[str, Array] = {}
        if choice.flux:
            flux = choice.flux()
            fields |= {"flux_mean": flux.mean, "flux_std": flux.std, "flux_error": flux.error}
        if self._result.field_variables:
            fields |= _numbered("mode", model.modes(_MODE_SHAPES if self._modes is None else self._modes).T)
            self.facts["eigenvalues"] = model.eigenvalues()
        if choice.rows is not None:
            fields |= _numbered("coefficient", model.coefficients(choice.rows))
            fields |= _numbered("flux", exact_fluxes(model, choice.rows)) if choice.flux else {}
        return fields


def _numbered(name: str, fields: Array) -> dict[str, Array]:
    return {f"{name}_{number}": field for number, field in enumerate(fields, 1)}
