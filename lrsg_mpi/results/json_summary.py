"""The summary of a result, fit for JSON. docs/summary.md lists its keys."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from lrsg_mpi.results.quantity import Quantity, sampling_share
from lrsg_mpi.results.result import Result


def strict_json(value: Any) -> Any:
    """`value` in plain Python types, with None for numbers that JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _describe(quantity: Quantity, result: Result) -> dict[str, Any]:
    known, field = result.chaos is not None and math.isfinite(quantity.mean()), result.field_variables
    shares = dict(zip(("first", "total"), quantity.sobol_group(field), strict=True)) if field else None
    return {
        "mean": quantity.mean(),
        "std": quantity.std(),
        "mean_error": quantity.mean_error,
        "std_error": quantity.std_error,
        "unit": quantity.unit,
        "sampled": quantity.sampled,
        "sampling_error": sampling_share(quantity),
        "sobol_first": quantity.sobol_first() if known else None,
        "sobol_total": quantity.sobol_total() if known else None,
        "sobol_field": shares,
    }


def json_summary(result: Result, quantities: Sequence[Quantity] = ()) -> dict[str, Any]:
    """With these quantities, or else the problem's own."""
    summary, (n_xi, rank) = asdict(result.summary), result.z.shape
    described = {q.name: _describe(q, result) for q in quantities or result.quantities.values()}
    undefined = [
        f"The quantity {name!r} has no statistics: it is not finite for some values of the variables. "
        "Correct its expression."
        for name, entry in described.items()
        if entry["sampled"] and not math.isfinite(entry["mean"])
    ]
    return strict_json(
        {
            "title": summary["title"],
            "converged": result.converged,
            **summary,
            "status": result.summary.status.value,
            "warnings": [*result.summary.warnings, *undefined],
            "tol": summary["options"].get("tol"),
            "method": summary["options"].get("method"),
            "rank": rank,
            "n_x": result.n_x,
            "n_xi": n_xi,
            "terms": result.terms,
            "degree": result.chaos.degree if result.chaos else None,
            "variables": result.variable_names,
            "field_modes": len(result.field_variables),
            "storage_ratio": rank * (result.n_x + n_xi) / (result.n_x * n_xi),
            "max_mean": result.largest[0],
            "min_mean": -result.largest[2],
            "max_variance": result.largest[1],
            "quantities": described,
        }
    )
