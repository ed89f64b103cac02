import sys

from lrsg_mpi.cli.main import program

if __name__ == "__main__":
    sys.exit(program())
