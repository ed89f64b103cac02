"""Summarise a result file, with quantiles and probabilities of exceedance on request."""

import json
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli import result_commands as common

if TYPE_CHECKING:
    from lrsg_mpi.results.estimates import Estimate
    from lrsg_mpi.solution import Solution

_MOST_VARIABLES = 5


def configure(parser: ArgumentParser) -> None:
    common.add_file(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    for flag, metavar, text in (
        ("--exceed", "LIMIT", "estimate the probability of a value above LIMIT; may be repeated"),
        ("--below", "LIMIT", "estimate the probability of a value below LIMIT; may be repeated"),
        ("--quantile", "P", "estimate the quantile of probability P; may be repeated"),
    ):
        parser.add_argument(flag, type=float, action="append", default=[], metavar=metavar, help=text)
    common.add_sampling(parser, 100_000, "samples of the surrogate for those estimates (default 100000)")
    common.add_places(parser, "to report, in place of the problem's own")


def _entries(key: str, asked: list[float], estimate: "Estimate") -> list[dict[str, float]]:
    return [
        dict(zip((key, *estimate._fields), row, strict=True)) for row in zip(asked, *estimate, strict=True)
    ]


def _gather(solution: "Solution", args: Namespace) -> dict[str, Any]:
    from lrsg_mpi.results.statistics import pooled_sobol_indices
    from lrsg_mpi.solution import describe, strict_json

    report = solution.as_dict()
    quantities = common.named_quantities(solution, args)
    if args.exceed or args.below or args.quantile:
        quantities = quantities or common.default_quantities(solution)
        report["sampling"] = {"samples": args.samples, "seed": args.seed}
    if quantities:
        report["quantities"] = {quantity.name: describe(quantity) for quantity in quantities}
    for quantity in quantities:
        entry = report["quantities"][quantity.name]
        for key, limits in (("exceedance", args.exceed), ("below", args.below)):
            if limits:
                estimate = quantity.exceedance(limits, below=key == "below", **report["sampling"])
                entry[key] = _entries("limit", limits, estimate)
        if args.quantile:
            estimate = quantity.quantile(args.quantile, **report["sampling"])
            entry["quantiles"] = _entries("probability", args.quantile, estimate)
    report["influence"] = []
    if solution._chaos is not None:
        first, total = pooled_sobol_indices(solution.y, solution.z, solution._chaos.indices)
        report["influence"] = [
            {"name": report["variables"][i], "sobol_first": first[i], "sobol_total": total[i]}
            for i in (-total).argsort(kind="stable")
        ]
    return strict_json(report)


def _text(report: dict[str, Any]) -> str:
    from lrsg_mpi.output.summary_text import format_summary, table

    lines = [format_summary(report)]
    leaders = [
        [entry["name"], f"{entry['sobol_first']:.2%}", f"{entry['sobol_total']:.2%}"]
        for entry in report["influence"][:_MOST_VARIABLES]
        if entry["sobol_total"]
    ]
    if leaders:
        lines += ["", "Most influential variables, by their share of the variance over all nodes"]
        lines += table([["variable", "alone", "with interactions"], *leaders])
    estimates = []
    for name, quantity in report["quantities"].items():
        asked = [(f"P({name} > {e['limit']:.12g})", e) for e in quantity.get("exceedance", [])]
        asked += [(f"P({name} < {e['limit']:.12g})", e) for e in quantity.get("below", [])]
        asked += [(f"{e['probability']:.12g} quantile of {name}", e) for e in quantity.get("quantiles", [])]
        for label, e in asked:
            # Beside a large offset, six digits would hide the interval.
            digits = next((n for n in range(6, 16) if f"{e['low']:.{n}g}" != f"{e['high']:.{n}g}"), 6)
            value, low, high = (f"{e[key]:.{digits}g}" for key in ("value", "low", "high"))
            estimates.append([label, value, f"{e['error']:.2g}", f"{low} to {high}"])
    if estimates:
        lines += ["", "From {samples:,} samples of the surrogate, seed {seed}".format(**report["sampling"])]
        lines += table([["estimate", "value", "standard error", "95% interval"], *estimates])
    return "\n".join(lines)


def _report(solution: "Solution", args: Namespace) -> None:
    report = _gather(solution, args)
    print(json.dumps(report) if args.json else _text(report))


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _report)
