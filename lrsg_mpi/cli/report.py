"""Summarise a result file, with quantiles and probabilities of exceedance on request."""

import json
import sys
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING, Any

from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli import result_commands as common
from lrsg_mpi.progress import reporting

if TYPE_CHECKING:
    from lrsg_mpi.results.quantity import Quantity
    from lrsg_mpi.results.result import Result

_MOST_VARIABLES, _MOST_MODES = 5, 3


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


def _tail_entries(quantity: "Quantity", args: Namespace, doubts: list[str]) -> dict[str, Any]:
    from lrsg_mpi.results.quantity import finite_array, tails_of

    tails, entries = tails_of(quantity, args.samples, args.seed), {}
    for key, field, asked, estimate in (
        ("exceedance", "limit", args.exceed, partial(tails.exceedance, below=False)),
        ("below", "limit", args.below, partial(tails.exceedance, below=True)),
        ("quantiles", "probability", args.quantile, tails.quantile),
    ):
        found = [estimate(finite_array(f"The {field}", value)) for value in asked]
        doubts += [doubt for tail in found for doubt in tail.doubts]
        if asked:
            entries[key] = [
                {field: value, **tail.estimate._asdict(), "surrogate_too_poor": bool(tail.doubts)}
                for value, tail in zip(asked, found, strict=True)
            ]
    return entries


def _influence(result: "Result") -> dict[str, Any]:
    from lrsg_mpi.results import statistics
    from lrsg_mpi.results.parameters import group_mask

    if result.chaos is None:
        return {"influence": [], "field_influence": None}
    y, indices, names = result.rows.y, result.chaos.indices, result.variable_names
    first, total = statistics.pooled_sobol_indices(y, result.z, indices)
    ranked = [
        {"name": names[i], "sobol_first": first[i], "sobol_total": total[i]}
        for i in (-total).argsort(kind="stable")
    ]
    if not result.field_variables:
        return {"influence": ranked, "field_influence": None}
    group = group_mask(result.chaos, result.field_variables)
    alone, whole = statistics.pooled_group_shares(y, result.z, indices, group)
    return {"influence": ranked, "field_influence": {"sobol_first": alone, "sobol_total": whole}}


def _gather(result: "Result", args: Namespace) -> dict[str, Any]:
    from lrsg_mpi.results.json_summary import json_summary, strict_json

    quantities, asks_tails = common.named_quantities(result, args), args.exceed or args.below or args.quantile
    if asks_tails:
        quantities = quantities or common.default_quantities(result)
    report = json_summary(result, quantities)
    if asks_tails:
        doubts: list[str] = []
        for quantity in quantities:
            report["quantities"][quantity.name] |= _tail_entries(quantity, args, doubts)
        estimated = all(quantity.mean_error is not None for quantity in quantities)
        report["sampling"] = {"samples": args.samples, "seed": args.seed, "with_surrogate_error": estimated}
        report["warnings"] += doubts
        for doubt in doubts if args.json or not sys.stdout.isatty() else ():
            common.say(f"warning: {doubt}")
    return strict_json(report | _influence(result))


def _influence_lines(report: dict[str, Any]) -> list[str]:
    from lrsg_mpi.output.summary_text import table

    entries, modes = report["influence"], set(report["variables"][: report["field_modes"]])
    if 1 < len(modes) < len(entries):
        # The field competes as a whole, so that its modes do not crowd out the other variables.
        field = {"name": f"the field ({len(modes)} modes)", **report["field_influence"]}
        leading = [entry | {"name": f"  {entry['name']}"} for entry in entries if entry["name"] in modes]
        entries = [field, *(entry for entry in entries if entry["name"] not in modes)]
        entries = sorted(entries, key=lambda entry: -entry["sobol_total"])[:_MOST_VARIABLES]
        if field in entries:
            after = entries.index(field) + 1
            entries[after:after] = leading[:_MOST_MODES]
    else:
        entries = entries[:_MOST_VARIABLES]
    leaders = [
        [entry["name"], f"{entry['sobol_first']:.2%}", f"{entry['sobol_total']:.2%}"]
        for entry in entries
        if entry["sobol_total"]
    ]
    heading = ["", "Most influential variables, by their share of the variance over all nodes"]
    return heading + table([["variable", "alone", "with interactions"], *leaders]) if leaders else []


def _tail_lines(report: dict[str, Any]) -> list[str]:
    from lrsg_mpi.output.summary_text import interval_cells, table

    lines = []
    for name, quantity in report["quantities"].items():
        asked = [(f"P({name} > {e['limit']:.12g})", e) for e in quantity.get("exceedance", [])]
        asked += [(f"P({name} < {e['limit']:.12g})", e) for e in quantity.get("below", [])]
        asked += [(f"{e['probability']:.12g} quantile of {name}", e) for e in quantity.get("quantiles", [])]
        for label, e in asked:
            value, interval = interval_cells(e["value"], e["error"], e["low"], e["high"])
            mark = "UNRELIABLE: see the warning" if e["surrogate_too_poor"] else ""
            lines.append([label, value, f"{e['error']:.2g}", interval, mark])
    if not lines:
        return []
    covered = (
        "the errors include the surrogate's, as estimated"
        if report["sampling"]["with_surrogate_error"]
        else "the errors leave out the surrogate's own, of which this file has no estimate"
    )
    heading = (
        "From {samples:,} samples of the surrogate, seed {seed}; ".format(**report["sampling"]) + covered
    )
    return ["", heading, *table([["estimate", "value", "standard error", "95% interval", ""], *lines])]


def _report(result: "Result", args: Namespace) -> None:
    from lrsg_mpi.output.summary_text import format_summary

    with reporting(not args.quiet, "evaluating the surrogate"):
        report = _gather(result, args)
    if args.json:
        print(json.dumps(report))
    else:
        print("\n".join([format_summary(report), *_influence_lines(report), *_tail_lines(report)]))


def run(args: Namespace, group: Group) -> int:
    return common.run_on_root(args, group, _report)
