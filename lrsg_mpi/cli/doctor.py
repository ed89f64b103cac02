"""Check the installation, alone or under a launcher, and give the remedy for each fault."""

import json
import textwrap
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lrsg_mpi.backends.group import Group


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: Namespace, group: "Group") -> int:
    from lrsg_mpi.cli.diagnosis import examine

    findings = examine(group)
    faults = sum(finding.verdict == "fault" for finding in findings)
    if group.is_root and args.json:
        print(json.dumps({"healthy": not faults, "findings": [asdict(finding) for finding in findings]}))
    elif group.is_root:
        for finding in findings:
            mark = "FAULT" if finding.verdict == "fault" else finding.verdict
            print(f"{mark:8}{finding.topic:14}{finding.text}")
            if finding.remedy:
                print(textwrap.indent(f"Remedy: {finding.remedy}", " " * 22))
        print(f"\n{faults or 'No'} fault{'' if faults == 1 else 's'} found.")
    return 2 if faults else 0
