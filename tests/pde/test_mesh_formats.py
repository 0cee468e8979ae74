"""What each format needs beyond meshio's reader; Abaqus and SU2 have readers of our own."""

import meshio
import numpy as np
import pytest
from support import ROOT

from gpytorch_kolesky.pde._geometry import Layout, Mesh

# Two unit squares, the second turned by 90° about (3, 0), as Abaqus/CAE writes an assembly.
ASSEMBLY = """*Heading
** Job name: plates
*Part, name=Plate
*Node
      1,           0.,           0.
      2,           1.,           0.
      3,           1.,           1.
      4,           0.,           1.
*Element, type=DC2D3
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
SQUARE = "*NODE\n1,0,0\n2,2,0\n3,2,2\n4,0,2\n5,1,0\n6,2,1\n7,1,2\n8,0,1\n"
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
    x = Layout([part]).place(0.25)[0].x
    return [x.min(0), x.max(0)]


def test_an_assembly_places_its_parts(tmp_path):
    mesh = read(tmp_path, "a.inp", ASSEMBLY)
    assert mesh.contains([[0.5, 0.5], [2.5, 0.5], [1.5, 0.5], [3.5, 0.5]]).tolist() == [1, 1, 0, 0]
    np.testing.assert_allclose(extent(mesh.boundary("hot side")), [[3, 0], [3, 1]], atol=1e-12)


@pytest.mark.parametrize("kind", ["CPE8R", "DC2D8", "CAX8", "S8R5"])
def test_elements_of_second_order_in_an_included_file(tmp_path, kind):
    (tmp_path / "nodes.txt").write_text(SQUARE, encoding="utf-16")
    cells = f"*Element, type=T2D3, elset=edge\n1,1,5,2\n*Element, type={kind}\n2,1,2,3,4,\n5,6,7,8\n"
    mesh = read(tmp_path, "a.inp", f"*Include, input=nodes.txt\n{cells}*Elset, elset=base\nEDGE\n")
    np.testing.assert_allclose(extent(mesh.boundary()), [[0, 0], [2, 2]])
    np.testing.assert_allclose(extent(mesh.boundary("base")), [[0, 0], [2, 0]])


def test_su2_keeps_the_names_of_its_markers(tmp_path):
    np.testing.assert_allclose(extent(read(tmp_path, "a.su2", SU2).boundary("inlet")), [[0, 0], [0, 1]])


@pytest.mark.parametrize(("name", "text"), [("a.su2", SU2), ("a.inp", ASSEMBLY)], ids=["su2", "assembly"])
def test_a_file_cut_after_any_line_is_refused(tmp_path, name, text):
    lines = text.splitlines(keepends=True)
    for count in (count for count in range(1, len(lines)) if not lines[count].startswith("NMARK")):
        with pytest.raises(ValueError, match="cut short"):
            read(tmp_path, name, "".join(lines[:count]))


@pytest.mark.parametrize(("last", "sign"), [("\n12,", "nodes are in none"), ("\n35,", "no line end")])
def test_a_flat_abaqus_file_that_ends_among_its_elements_warns(tmp_path, last, sign):
    text = (ROOT / "tests/fixtures/meshes/plate.inp").read_text(encoding="utf8")
    with pytest.warns(UserWarning, match=f"cut short.*{sign}"):
        read(tmp_path, "a.inp", text[: text.rindex(last) + (sign != "no line end")])


@pytest.mark.parametrize(
    ("rest", "message"), [("*Element, type=U1\n1,1,2,3\n", "type U1"), ("*Ngen\n1,2\n", "NGEN")]
)
def test_what_the_reader_does_not_know_is_named(tmp_path, rest, message):
    with pytest.raises(ValueError, match=f"a.inp: .*{message}"):
        read(tmp_path, "a.inp", SQUARE + rest)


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
