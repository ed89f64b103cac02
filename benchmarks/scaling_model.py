"""A model of `lrsg solve PROBLEM.toml -o RESULT` on many processes. docs/scaling.md explains it.

    python benchmarks/scaling_model.py [--nodes 1000000] [--processes 8] [--kinds box refined file]

It takes processor times and counted messages from real runs, so the processes may be oversubscribed.
"""

import argparse
import json
import math
import sys
import tempfile
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path

import rank_zero
from communication import PHASES, launched
from runs import checked, markdown_table, run_json

# The network and the storage are assumed, not measured: an InfiniBand that a node's processes share.
LATENCY = 2e-6
BYTES_PER_SECOND = 5e8
LINK_BYTES_PER_SECOND = 1.2e10  # for one process alone
WRITER_BYTES_PER_SECOND = 2e9  # to storage, from one process
STORAGE_BYTES_PER_SECOND = 2e10  # to a parallel file system, from all together

PROCESSES = (16, 64, 256, 1024)
NODES = (1e6, 1e7, 1e8)
EFFICIENT = 0.7
_SEARCHED_NODES = [10 ** (step / 50) for step in range(200, 451)]  # from 1e4 to 1e9


@dataclass(frozen=True)
class Traffic:
    """What the busiest process receives in a whole solve on a plane mesh of `nodes`."""

    nodes: int
    messages: float
    bytes: float
    collectives: float
    collective_bytes: float

    def seconds(self, nodes: float, processes: int) -> float:
        """Counts grow with the AMG's depth, halos with a line of the mesh, and collectives with log P."""
        depth, line = math.log(nodes) / math.log(self.nodes), math.sqrt(nodes / self.nodes)
        halos = self.messages * depth * LATENCY + self.bytes * line / BYTES_PER_SECOND
        trees = self.collectives * depth * LATENCY + self.collective_bytes / BYTES_PER_SECOND
        return halos + trees * math.log2(processes)


@dataclass(frozen=True)
class Model:
    """The command's `fixed` seconds, and for each node the seconds that are `shared` or rank 0's `alone`."""

    fixed: float
    shared: float
    alone: float
    file_bytes: float  # for each node
    traffic: Traffic

    def seconds(self, nodes: float, processes: int, all_write: bool = True) -> float:
        writers = processes if all_write else 1
        storing = 1 / min(writers * WRITER_BYTES_PER_SECOND, STORAGE_BYTES_PER_SECOND)
        network = 0.0
        if processes > 1:  # the rows are sorted among the processes, and may then have to go to rank 0
            storing += 1 / (processes * BYTES_PER_SECOND) + (0 if all_write else 1 / LINK_BYTES_PER_SECOND)
            network = self.traffic.seconds(nodes, processes)
        per_node = self.shared / processes + self.alone + self.file_bytes * storing
        return self.fixed + nodes * per_node + network

    def efficiency(self, nodes: float, processes: int, all_write: bool = True) -> float:
        return self.seconds(nodes, 1) / (processes * self.seconds(nodes, processes, all_write))

    def reach(self, processes: int, all_write: bool = True) -> str:
        """From what size this many processes are `EFFICIENT`."""
        found = {nodes: self.efficiency(nodes, processes, all_write) for nodes in _SEARCHED_NODES}
        least = next((nodes for nodes, efficiency in found.items() if efficiency >= EFFICIENT), None)
        return f"{least / 1e6:.2g} million nodes" if least else f"never: at most {max(found.values()):.0%}"


def measure(kind: str, nodes: int, processes: int) -> Model:
    """Fit the model to one process's times on two meshes, and to rank 0's own time on `processes`."""
    large = rank_zero.measure(kind, nodes, processes)
    with tempfile.TemporaryDirectory() as folder:
        problem = rank_zero.write_case(Path(folder), kind, 2, nodes, smaller=True)
        small = checked(run_json([rank_zero.__file__, "--solve", problem], 1))
        file_bytes = Path(f"{problem}.h5").stat().st_size / small["nodes"]
        counts = launched("count", ["--problem", problem], processes)
    total = sum((Counter(counts.get(phase, {})) for phase in PHASES), Counter())
    traffic = Traffic(
        small["nodes"], total["messages"], total["bytes"], total["collectives"], total["collective_bytes"]
    )
    least = small["ranks"][0]["total"]
    per_node = (large["total_seconds"] - least) / (large["nodes"] - small["nodes"])
    alone = large["seconds_per_node"]
    return Model(least - per_node * small["nodes"], per_node - alone, alone, file_bytes, traffic)


def tables(models: dict[str, Model]) -> str:
    terms = [
        [kind, *(f"{term:.2g}" for term in (m.fixed, m.shared * 1e6, m.alone * 1e6)), round(m.file_bytes)]
        for kind, m in models.items()
    ]
    times = [
        [kind, f"{nodes / 1e6:g}"]
        + [f"{m.seconds(nodes, count):.1f} s, {m.efficiency(nodes, count):.0%}" for count in PROCESSES]
        for kind, m in models.items()
        for nodes in NODES
    ]
    reaches = [[kind, m.reach(16), m.reach(64), m.reach(64, all_write=False)] for kind, m in models.items()]
    return "\n".join(
        [
            markdown_table(
                ["mesh", "fixed, s", "shared, µs", "rank 0 alone, µs", "bytes of the file"], terms
            ),
            "MODEL: time and efficiency, by processes\n",
            markdown_table(["mesh", "million nodes", *map(str, PROCESSES)], times),
            f"MODEL: from what size the processes are {EFFICIENT:.0%} efficient\n",
            markdown_table(["mesh", "16 processes", "64 processes", "64, if only rank 0 can write"], reaches),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=1_000_000)
    parser.add_argument("--processes", type=int, default=8)
    parser.add_argument("--kinds", nargs="+", choices=rank_zero.KINDS, default=rank_zero.KINDS)
    args = parser.parse_args()
    models = {}
    for kind in args.kinds:
        models[kind] = measure(kind, args.nodes, args.processes)
        print(kind, json.dumps(asdict(models[kind])), file=sys.stderr)
    print(tables(models), end="")


if __name__ == "__main__":
    main()
