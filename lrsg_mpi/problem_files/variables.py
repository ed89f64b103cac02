"""The laws of random variables in a problem file."""

from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.problem_files.toml_tables import Table
from lrsg_mpi.stochastic.distributions import Distribution, from_description

LAW_KEYS = ("distribution", "range", "alpha", "beta", "mean", "std", "median", "log-std")


def law_of(table: Table) -> Distribution:
    law = {name: table.numbers(name) for name in LAW_KEYS[1:] if name in table}
    law["distribution"] = table.text("distribution", "uniform")
    with blame(table.name):
        return from_description(law)


def variables_of(top: Table) -> dict[str, Distribution]:
    """Those of [variables], by name and in order."""
    given = top.values.get("variables", {})
    if not isinstance(given, dict) or not all(isinstance(law, dict) for law in given.values()):
        raise InputError(
            "variables must give a law for each name: write [variables], then h = { range = [5, 25] }."
        )
    return {name: law_of(Table(f"variables.{name}", law, LAW_KEYS)) for name, law in given.items()}
