import sys

from lrsg_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
