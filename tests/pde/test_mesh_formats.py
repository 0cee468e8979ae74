"""What each format needs beyond meshio's reader."""

import meshio
import numpy as np
import pytest

from gpytorch_kolesky.pde._geometry import Mesh, NodeGenerator

# Two unit squares, the second turned by 90° about (3, 0), as Abaqus/CAE writes an assembly.
ASSEMBLY = """*Heading
** Job name: plates
*Part, name=Plate
*Node
      1,           0.,           0.
      2,           1.,           0.
      3,           1.,           1.
      4,           0.,           1.
*Element, type=CPS3
1, 1, 2, 3
2, 1, 3, 4
*Nset, nset=All, generate
 1,  4,  1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Instance, name=Plate-2, part=Plate
          3.,           0.,           0.
          3., 0., 0., 3., 0., 1., 90.
*End Instance
*Node
      1,           9.,           9.,           0.
*Nset, nset="hot side", instance=Plate-2
 1, 2
*End Assembly
"""
SU2 = """% the unit square
NDIME= 2
NPOIN= 4
0 0 0
1 0 1
1 1 2
0 1 3
NELEM= 2
5 0 1 2 0
5 0 2 3 1
NMARK= 2
MARKER_TAG= wall
MARKER_ELEMS= 1
3 0 1
MARKER_TAG= inlet
MARKER_ELEMS= 1
3 3 0
"""


def read(folder, name, text):
    (folder / name).write_text(text, encoding="utf8")
    return Mesh.read(folder / name)


def extent(part):
    x = NodeGenerator([part]).place(0.25)[0].x
    return [x.min(0), x.max(0)]


def test_an_assembly_is_refused_and_one_part_in_its_place_is_read(tmp_path):
    first, second = ASSEMBLY.index("*Instance, name=Plate-1"), ASSEMBLY.index("*Instance, name=Plate-2")
    for text in ASSEMBLY, ASSEMBLY[:first] + ASSEMBLY[second : ASSEMBLY.rindex("*Node")]:
        with pytest.raises(ValueError, match="an assembly"):
            read(tmp_path, "a.inp", text)
    mesh = read(tmp_path, "a.inp", ASSEMBLY[:second] + "*End Assembly\n")
    np.testing.assert_allclose(extent(mesh.boundary()), [[0, 0], [1, 1]])


def test_an_su2_file_cut_after_any_line_is_refused_or_whole(tmp_path):
    np.testing.assert_allclose(extent(read(tmp_path, "a.su2", SU2).boundary(2)), [[0, 0], [0, 1]])
    lines = SU2.splitlines(keepends=True)
    for count in range(1, lines.index("NMARK= 2\n")):
        with pytest.raises(ValueError, match="cut short"):
            read(tmp_path, "a.su2", "".join(lines[:count]))


@pytest.mark.parametrize(("ending", "options"), [("vtk", {"binary": False}), ("tec", {}), ("mdpa", {})])
def test_a_file_without_its_last_cell_is_refused(tmp_path, ending, options):
    path, corners = tmp_path / f"a.{ending}", np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    meshio.Mesh(corners, [("triangle", [[0, 1, 2], [0, 2, 3]])]).write(path, **options)
    assert Mesh.read(path).contains([[0.1, 0.9]])
    whole = path.read_text(encoding="utf8").partition("End Elements")[0].rstrip()
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path, path.name, whole.rpartition("\n")[0])


def test_nastran_bulk_data_as_gmsh_writes_them(tmp_path):
    cards = ["GRID,1,0,0.,0.,0.", "GRID,2,0,2.,0.,0.", "GRID,3,0,0.,1.,0.", "CTRIA3,1,1,1,2,3", "ENDDATA"]
    np.testing.assert_allclose(extent(read(tmp_path, "a.bdf", "\n".join(cards)).boundary()), [[0, 0], [2, 1]])
