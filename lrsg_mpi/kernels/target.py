"""What compiling a kernel and loading it must agree on."""

from functools import cache
from typing import Any

ENTRY = "lrsg_entry"
# Of each argument: dtype code, dimensions (0: a number), C order, and whether its rows are LANES long.
Kinds = tuple[tuple[str, int, bool, bool], ...]


@cache
def processor() -> tuple[str, str]:
    """LLVM's name for this processor, and its features."""
    from llvmlite import binding

    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform tells its features
        return binding.get_host_cpu_name(), ""


def target_machine() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*processor(), opt=3, jit=True)
