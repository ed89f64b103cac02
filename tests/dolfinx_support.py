"""Debian's DOLFINx, unpacked into a folder: the system's packages, PETSc among them, stay as they are."""

import os
import re
import shutil
import subprocess
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import pytest

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "lrsg-test-dolfinx"
# Of its 127 dependencies, most only serve to compile C++, or would hide the environment's SciPy.
NEEDED = re.compile(
    r".*(dolfinx|basix|ffcx|ufl|cffi|pycparser|ply|slepc4py).*|lib(slepc|p?arpack|pugixml|boost)(?!.*-dev).*"
)


def unpack(folder):
    plan = ["apt-get", "install", "--simulate", "--no-install-recommends", "python3-dolfinx"]
    missing = re.findall(r"^Inst (\S+)", subprocess.check_output(plan, text=True), re.MULTILINE)
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run(["apt-get", "download", "-qq", *filter(NEEDED.fullmatch, missing)], cwd=folder, check=True)
    for package in folder.glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, folder], check=True)
        package.unlink()
    (folder / "complete").touch()


def dolfinx_environment():
    """The environment in which a Python process can import DOLFINx."""
    if find_spec("dolfinx"):
        return dict(os.environ)
    if not shutil.which("apt-get"):
        pytest.skip("DOLFINx is not installed, and this is not Debian")
    if not (CACHE / "complete").exists():
        unpack(CACHE)
    libraries = CACHE / "usr/lib" / sysconfig.get_config_var("MULTIARCH")
    paths = {
        "PYTHONPATH": [
            *CACHE.glob("usr/lib/**/*-real/lib/python3/dist-packages"),
            CACHE / "usr/lib/python3/dist-packages",
        ],
        "LD_LIBRARY_PATH": [libraries],
        "PKG_CONFIG_PATH": [libraries / "pkgconfig"],
    }
    joined = {
        name: os.pathsep.join(filter(None, [*map(str, added), os.environ.get(name)]))
        for name, added in paths.items()
    }
    return os.environ | joined | {"XDG_CACHE_HOME": str(CACHE / "forms")}
