"""Some programs know only quadrilaterals and hexahedra, and write other shapes with repeated nodes."""

from dataclasses import replace

import numpy as np

from lrsg_mpi.readers.mesh_content import Block, MeshContent

# For each corner, the corner of the true shape that it is.
_PATTERNS = {
    "quad": [("triangle", pattern) for pattern in ("0122", "0112", "0012", "0120")],
    "hexahedron": [
        *(("wedge", pattern) for pattern in ("01223455", "01123445", "00123345", "01203453")),
        ("wedge", "01432255"),
        ("pyramid", "01234444"),
        ("tetra", "01223333"),
    ],
}


def split_off_collapsed_cells(content: MeshContent) -> None:
    """Move such cells to blocks of their true shapes, and keep them in their groups."""
    for index, block in enumerate(content.blocks[:]):
        nodes = block.nodes
        if block.cell_type not in _PATTERNS or (nodes[:, -4:] != np.roll(nodes[:, -4:], 1, axis=1)).all():
            continue
        remaining = np.ones(len(nodes), dtype=bool)
        parts = {}
        # The shape with the fewest corners comes first, since it fits the others' patterns too.
        for shape, pattern in reversed(_PATTERNS[block.cell_type]):
            corners = [pattern.index(corner) for corner in sorted(set(pattern))]
            fits = remaining & (nodes == nodes[:, [pattern.index(corner) for corner in pattern]]).all(axis=1)
            if fits.any():
                parts[content.add_block(shape, nodes[fits][:, corners])] = fits
                remaining &= ~fits
        content.blocks[index], parts[index] = Block(block.cell_type, nodes[remaining]), remaining
        groups = []
        for group in content.groups:
            if group.block != index:
                groups.append(group)
                continue
            chosen = np.zeros(len(nodes), dtype=bool)
            chosen[group.members] = True
            groups += [
                replace(group, block=new, members=np.flatnonzero(chosen[own])) for new, own in parts.items()
            ]
        content.groups = groups
