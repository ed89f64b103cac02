"""How users name a component of a vector field."""

from lrsg_mpi.checks import whole_number


def component_number(value: object, count: int) -> int:
    """Return which of `count` components `value` means: a number from 0, or x, y or z."""
    axes = ["x", "y", "z"][:count]
    if isinstance(value, str) and value.strip().lower() in axes:
        return axes.index(value.strip().lower())
    return whole_number(f"component, if it is not {' or '.join(axes)},", value, 0, count - 1)
