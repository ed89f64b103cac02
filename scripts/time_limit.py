"""Usage: python scripts/time_limit.py SECONDS COMMAND...

Runs the command, and ends it with status 124 after that long. macOS has no `timeout`.
"""

import subprocess
import sys

GRACE_SECONDS = 10  # for a launcher to end its processes


def main(seconds: float, command: list[str]) -> int:
    with subprocess.Popen(command) as job:
        try:
            status = job.wait(seconds)
        except subprocess.TimeoutExpired:
            job.terminate()
            try:
                job.wait(GRACE_SECONDS)
            except subprocess.TimeoutExpired:
                job.kill()
            return 124
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]), sys.argv[2:]))
