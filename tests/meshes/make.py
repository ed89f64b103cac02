"""Write one small model in each form that Gmsh can save. Needs Gmsh's Python package.

The plate is [0, 2] x [0, 1]: triangles on the left and quadrilaterals on the right.
"""

from pathlib import Path

import gmsh

FORMS = {
    "plate-41": {},
    "plate-41-binary": {"Binary": 1},
    "plate-41-saveall": {"SaveAll": 1, "SaveParametric": 1},
    "plate-22": {"MshFileVersion": 2.2},
    "plate-22-binary": {"MshFileVersion": 2.2, "Binary": 1},
    "plate-22-saveall": {"MshFileVersion": 2.2, "SaveAll": 1},  # Gmsh drops the groups here
    "plate-41-partitioned": {"NbPartitions": 2},
    "plate-22-partitioned": {"MshFileVersion": 2.2, "NbPartitions": 2},
    "plate-second-order": {"ElementOrder": 2, "MeshSizeFactor": 4},
}


def plate():
    shapes = gmsh.model.geo
    for x, y in [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1), (5, 5)]:  # the last is in no cell
        shapes.addPoint(x, y, 0, 0.5)
    for ends in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]:
        shapes.addLine(*ends)
    shapes.addPlaneSurface([shapes.addCurveLoop([1, 7, 5, 6])])
    shapes.addPlaneSurface([shapes.addCurveLoop([7, -4, -3, -2])])  # clockwise
    shapes.mesh.setRecombine(2, 2)
    shapes.synchronize()
    for dim, entities, tag, name in [
        (2, [1, 2], 10, "plate"),
        (2, [1], 11, "acier trempé"),
        (2, [2], 12, ""),
        (1, [1, 2, 3, 4, 5, 6], 1, "walls"),
        (1, [6], 2, "entrée"),
        (1, [-3], 3, ""),
        (1, [7], 4, "seam"),
        (0, [3], 1, "corner"),
    ]:
        gmsh.model.addPhysicalGroup(dim, entities, tag, name)


if __name__ == "__main__":
    for form, options in FORMS.items():
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        plate()
        gmsh.model.mesh.generate(2)
        if "NbPartitions" in options:
            gmsh.model.mesh.partition(options["NbPartitions"])
        gmsh.write(str(Path(__file__).with_name(f"{form}.msh")))
        gmsh.finalize()
