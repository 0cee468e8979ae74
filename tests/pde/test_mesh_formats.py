"""A mesh file is read whole, or refused for the true reason."""

import gzip
import math
import re
import warnings

import meshio
import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

from gpytorch_kolesky._meshes import read_mesh
from gpytorch_kolesky.pde._geometry import Mesh, NodeGenerator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeded = settings(derandomize=True, deadline=None, max_examples=10, database=None)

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


# A row of two unit squares, or of two cubes, of which no reader may lose one.
XY = [(x, y) for y in (0, 1) for x in (0, 1, 2)]
NODES = "*Node\n" + "".join(f"{i + 1}, {x}., {y}.\n" for i, (x, y) in enumerate(XY))
SOLID_NODES = "*Node\n" + "".join(
    f"{i + 1 + 6 * z}, {x}, {y}, {z}\n" for z in (0, 1) for i, (x, y) in enumerate(XY)
)
QUADS = "*Element, type=CPS4, elset=All\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
GRIDS = "".join(f"GRID,{i + 1},,{x}.,{y}.,0.\n" for i, (x, y) in enumerate(XY))
CQUADS = "CQUAD4,1,1,1,2,5,4\nCQUAD4,2,1,2,3,6,5\nENDDATA\n"
POINTS = "".join(f"{x} {y} 0\n" for x, y in XY)
LEGACY = "# vtk DataFile Version 3.0\n\nASCII\nDATASET "
ZONE = 'VARIABLES = "T" "x [m]" "y [m]"\nZONE N=6, E=1, F=FEPOINT, ET=QUADRILATERAL\n'
ZONE += "".join(f"300 {x} {y}\n" for x, y in XY) + "1 2 5 4\n"
PLY = "ply\nformat ascii 1.0\nelement vertex 6\n" + "".join(f"property float {axis}\n" for axis in "xyz")


def piece(points, cell, code):
    def array(name, kind, values):
        return (
            f'<DataArray Name="{name}" type="{kind}" format="ascii">{" ".join(map(str, values))}</DataArray>'
        )

    cells = [("connectivity", "Int32", cell), ("offsets", "Int32", [len(cell)]), ("types", "UInt8", [code])]
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="1"><Points>'
        + array("x", "Float32", np.ravel(points))
        + f"</Points><Cells>{''.join(array(*each) for each in cells)}</Cells></Piece>"
    )


def vtu(*pieces):
    return (
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{"".join(pieces)}</UnstructuredGrid></VTKFile>'
    )


def measure(mesh):
    """The area or volume, and the corners of the box around it."""
    (shape,) = mesh._region.shapes
    volume = np.linalg.det(shape.facets.corners).sum() / math.factorial(len(shape.lower))
    return [volume, *shape.lower, *shape.upper]


SPACE = [(*xy, 0) for xy in XY]
TWO_SQUARES = {
    "continued.inp": NODES + "*ELEMENT,\n TYPE = dc2d4\n1, 1, 2,\n** half\n 5, 4,\n2, 2, 3, 6, 5\n",
    "steps.inp": f"*Heading\nplate\n{NODES}{QUADS}*Elastic\n1.\n*Step\n*Node Print\nU\n*End Step",
    "labels.inp": NODES.replace("\n1, ", "\n0, ") + "*Element, type=CPS4\n0, 0, 2, 5, 4\n0, 2, 3, 6, 5\n",
    "absent.inp": NODES
    + QUADS.replace("CPS4", "CPS8").replace("5, 4", "5, 4, 0,0,0,0").replace("6, 5", "6, 5, 0,0,0,0"),
    "springs.inp": NODES + QUADS + "*Element, type=SPRING1\n9, 1\n*Node\n77, 0, 0, 5\n",
    "system.inp": "*System\n2, 0, 0, 2, 1, 0\n*Node\n3,,\n6,1\n2,0,1\n5,1,1\n*System\n*Node\n1,0,0\n4,0,1\n"
    + QUADS,
    "polar.inp": NODES + "*Node, system=C\n4, 1, 90\n*Node, system=S\n3, 2, 0, 0\n" + QUADS,
    "large.bdf": "SOL 101\nCEND\nbegin bulk\n"
    + "".join(f"GRID*   {i + 1:<32}{x / 10:>14}+1{y:>14}D0\n*\n" for i, (x, y) in enumerate(XY))
    + f"PSHELL,1,1,.1\n{CQUADS}ignored",
    "deck.dat": "INCLUDE 'alter.v2001'\nCEND\nBEGIN BULK\nSPC1,1,123,1\n=,=,=,*1\n" + GRIDS + CQUADS,
    "one line.dat": 'TITLE="a ZONE" VARIABLES=X Y Z ZONE I=3 J=2 F=POINT # nodes\n' + POINTS,
    "zones.su2": "NZONE=2\nNDIME=2\n"
    + "".join(
        f"IZONE={i}\nNELEM=1\n9 0 1 2 3\nNPOIN=4\n{i - 1} 0\n{i} 0\n{i} 1\n{i - 1} 1\n" for i in (1, 2)
    ),
    "tabs.nas": (GRIDS + CQUADS).replace(",", "\t").lower(),
    "default.bdf": "GRDSET,,5\nCORD2R,5,4,2.,0.,0.,2.,0.,1.,+A\nCORD1R,4,7,8,9\n+A,1.,0.,0.\n"
    + "GRID,7,0,0.,1.,0.\nGRID,8,0,0.,1.,1.\nGRID,9,0,1.,1.,0.\n"
    + GRIDS
    + CQUADS,
    "shared.dat": ZONE
    + "# next\nzone n=6 e=1 zonetype=fequadrilateral varsharelist=([2-3]=1)\n6*1.\n2 3 6 5",
    "centred.dat": "VARIABLES=X,Y,P\nZONE NODES=6,ELEMENTS=2,ZONETYPE=FEQUADRILATERAL,\nDATAPACKING=BLOCK\n"
    + 'VARLOCATION=([3]=CELLCENTERED)\nAUXDATA Re="1"\n0,1,2,0,1,2 3*0 3*1 7 8\n1 2 5 4 2 3 6 5\nTEXT T="a"',
    "ordered.tec": "VARIABLES = X Y Z\nZONE I=3, J=2, F=POINT\n" + POINTS,
    "pieces.vtu": vtu(piece(SPACE, [0, 1, 3, 4], 8), piece(SPACE, [1, 2, 4, 5], 6)),
    "polygons.vtk": f"{LEGACY}POLYDATA\nFIELD f 1\nTIME 1 1 double\n0\nPOINTS 6 float\n{POINTS}"
    + "METADATA\nINFORMATION 0\n\nPOLYGONS 1 5\n4 0 1 4 3\nTRIANGLE_STRIPS 1 5 4 1 2 4 5",
    "image.vtk": LEGACY + "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING 1 1 1\n",
    "sparse.stl": "solid\n"
    + "".join(f"facet outer loop vertex 0 0 0 vertex {x} vertex 2 1 0 end loop\n" for x in ("2 0 0", "0 1 0"))
    + "end solid",
    "relative.obj": "".join(f"v {x} {y} 0 1\n" for x, y in XY)
    + "vn 0 0 1\nf 1//1 2//1 \\\n5//1 4//1\nf -5 -4 -1 -2",
    "coloured.off": "COFF6 2 0\n" + POINTS.replace("\n", " 9 9 9\n") + "4 0 1 4 3 255 0 0\n4 1 2 5 4",
    "mixed.ply": f"{PLY}element face 3\nproperty list uchar int vertex_index\nproperty int a\nend_header\n"
    + f"{POINTS}3 0 1 4 9\n4 1 2 5 4 9\n3 0 4 3 9",
    "strips.ply": f"{PLY}element tristrips 1\nproperty list int int vertex_indices\nend_header\n"
    + f"{POINTS}9 0 1 3 4 -1 1 2 4 5",
    "blocks.mdpa": "".join(
        f"Begin Nodes // one\n{10 * i + 10} {x} {y} 0\nEnd Nodes\n" for i, (x, y) in enumerate(XY)
    )
    + "Begin Elements Element2D4N\n1 0 10 20 50 40\n2 0 20 30 60 50\nEnd Elements",
}


@pytest.mark.parametrize("name", TWO_SQUARES)
def test_what_people_write(tmp_path, name):
    np.testing.assert_allclose(measure(read(tmp_path, name, TWO_SQUARES[name])), [2, 0, 0, 2, 1], atol=1e-12)


@pytest.mark.parametrize(
    "kind", ["CPE4", "CAX4R", "DC2D4", "DCAX4", "CPEG4HT", "CGAX4", "S4R", "DS4", "AC2D4"]
)
def test_abaqus_types_in_the_plane(tmp_path, kind):
    assert measure(read(tmp_path, "a.inp", NODES + QUADS.replace("CPS4", kind)))[0] == pytest.approx(2)


def test_abaqus_sets_add_up_and_surfaces_are_parts(tmp_path):
    sets = "*Nset, nset=Ends\n1, 4\n*nset, nset=right, generate\n3, 6, 3\n*NSET, NSET=ENDS\nRight\n"
    mesh = read(tmp_path, "a.inp", NODES + QUADS + sets + '*Surface, name="the top"\nall, S3\n')
    assert set(NodeGenerator([mesh.boundary("Ends")]).place(0.5)[0].x[:, 0]) == {0, 2}
    np.testing.assert_allclose(extent(mesh.boundary("the top")), [[0, 1], [2, 1]])
    for element, side, box in [
        ("DC3D8\n1, 1,2,5,4,7,8,11,10", "S6", [[0, 0, 0], [0, 1, 1]]),
        ("C3D6\n1, 1,2,4,7,8,10", "S3", [[0, 0, 0], [1, 0, 1]]),
        ("C3D4H\n1, 2,3,5,8", "S4", [[1, 0, 0], [1, 1, 1]]),
    ]:
        mesh = read(tmp_path, "a.inp", f"{SOLID_NODES}*Element, type={element}\n*Surface, name=a\n1, {side}")
        np.testing.assert_allclose(extent(mesh.boundary("a")), box)


def test_an_assembly_s_sets_and_reference_points_are_its_own(tmp_path):
    text = f"*Part, name=P\n{NODES}{QUADS}*Nset, nset=Set-1\n1, 4\n*End Part\n*Assembly\n"
    text += "*Instance, name=P-1, part=P\n*End Instance\n*Node\n1, 9., 9., 9.\n"
    mesh = read(tmp_path, "a.inp", text + "*Nset, nset=Set-1, instance=P-1\n3, 6\n*End Assembly")
    np.testing.assert_allclose(extent(mesh.boundary("Set-1")), [[2, 0], [2, 1]])
    np.testing.assert_allclose(extent(mesh.boundary("P-1.Set-1")), [[0, 0], [0, 1]])


def test_included_files_are_read(tmp_path):
    (tmp_path / "sub").mkdir()
    for name, text in {
        "n.txt": NODES[6:],
        "e.inp": QUADS,
        "grids": GRIDS,
        "g.blk": "include 'grids'",
    }.items():
        (tmp_path / "sub" / name).write_text(text)
    files = {
        "a.inp": "*Node, input=sub/n.txt\n*INCLUDE, INPUT=sub\\e.inp",
        "a.bdf": "INCLUDE 'sub/g.blk'\n" + CQUADS,
    }
    for name, text in files.items():
        assert measure(read(tmp_path, name, text))[0] == pytest.approx(2)


def test_a_gzipped_file_is_read(tmp_path):
    (tmp_path / "a.inp.gz").write_bytes(gzip.compress((NODES + QUADS).encode()))
    assert measure(Mesh.read(tmp_path / "a.inp.gz"))[0] == pytest.approx(2)


def test_an_element_that_lacks_a_node_does_not_take_the_next_one_s(tmp_path):
    with pytest.raises(ValueError, match="line 10: an element of the type CPS4 has 8 nodes"):
        read(tmp_path, "a.inp", NODES + QUADS.replace("5, 4", "5"))


def test_cylindrical_and_spherical_grids(tmp_path):
    frames = "".join(f"CORD2{kind},{n},,0.,0.,5.,0.,0.,6.\n,1.,0.,5.\n" for n, kind in enumerate("CS", 1))
    grids = "GRID,1,1,1.,0.,0.\nGRID,2,1,2.,90.,0.\nGRID,3,2,3.,90.,180.\nGRID,4,2,4.,0.,0.\n"
    mesh = read(tmp_path, "a.bdf", frames + grids + "CTETRA,1,1,1,2,3,4\nENDDATA")
    np.testing.assert_allclose(measure(mesh), [16 / 3, -3, 0, 5, 1, 2, 9])


REFUSED = {
    "a.inp": (NODES + QUADS + "*Elgen\n1, 2, 1, 1", r"\*Elgen makes"),
    "b.inp": (NODES + QUADS + "*NMAP, nset=a, type=scale", r"\*NMAP"),
    "c.inp": (NODES + QUADS.replace("CPS4", "CINPE4"), "type CINPE4"),
    "d.inp": (NODES.replace("2.", "<length>") + QUADS, r"line 4: .*\*Parameter"),
    "e.inp": ("*Include, input=gone.inp", "'gone.inp', which is not there"),
    "a.bdf": (GRIDS.replace(",,", ",3,") + CQUADS, "coordinate system 3"),
    "b.bdf": (GRIDS + "CQUAD4,9,1,1,2,5,4\n=,*1,=,*1,*1,*1,*1\nENDDATA", "repeats fields"),
    "c.bdf": (GRIDS + "BEGIN SUPER=2\n" + CQUADS, "SUPER"),
    "a.dat": (ZONE + "ZONE ZONETYPE=FEPOLYGON, NODES=4", "zone 2: .*FEPOLYGON"),
    "b.dat": (ZONE.replace("x [m]", "r"), "Name the coordinates"),
    "a.vtu": (vtu(piece(SPACE, [0, 1, 3, 4], 8), piece(SPACE, range(6), 42)), "polyhedron"),
    "a.obj": ("v 0 0 0\ncstype bspline", "cstype"),
    "a.msh": ("$MeshFormat\n3 0 8\n$EndMeshFormat", "version 3"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_shapes_the_mesh_and_is_not_applied_is_refused_by_name(tmp_path, name):
    with pytest.raises(ValueError, match=REFUSED[name][1]) as caught:
        read(tmp_path, name, REFUSED[name][0])
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "text", "unknown"),
    [
        ("a.inp", NODES + QUADS + "*Remesh Magic\n1, 2", r"\*Remesh Magic"),
        ("a.inp", NODES + QUADS.replace("5, 4", "5, 4, 98, 99,"), "after the 4 nodes of a CPS4"),
        ("a.bdf", GRIDS + "CNEWQUAD,3,1,1,2\n" + CQUADS, "CNEWQUAD"),
        ("a.obj", TWO_SQUARES["relative.obj"] + "\nblob 1", "'blob'"),
        ("a.off", TWO_SQUARES["coloured.off"] + "\n3 0 1 2", "beyond its header's counts"),
        ("a.su2", SU2 + "NCURVE= 1", "NCURVE"),
        ("a.msh", (ROOT / "tests/fixtures/meshes/plate-2.2.msh").read_text() + "$Warp\n$EndWarp", r"\$Warp"),
    ],
    ids=lambda value: value[:6],
)
def test_what_is_not_known_is_named(tmp_path, name, text, unknown):
    with pytest.warns(UserWarning, match=unknown):
        read(tmp_path, name, text)


def test_a_library_s_own_warning_is_passed_on(tmp_path):
    meshio.Mesh(np.array(SPACE, float), [("quad", [[0, 2, 5, 3]])]).write(
        tmp_path / "a.msh", "ansys", binary=False
    )
    with pytest.warns(UserWarning, match="Unknown index 58"):
        read(tmp_path, "a.msh", (tmp_path / "a.msh").read_text() + "(58 (1 2))\n")


def test_an_unused_vertex_off_the_plane_changes_nothing(tmp_path):
    mesh = read(tmp_path, "a.obj", TWO_SQUARES["relative.obj"] + "\ng wall\nl 1 4\nv 0 0 3")
    np.testing.assert_allclose(extent(mesh.boundary("wall")), [[0, 0], [0, 1]])
    assert measure(Mesh([*SPACE, (0, 0, 3)], [[0, 2, 5, 3]]))[0] == pytest.approx(2)


@settings(seeded, max_examples=25)
@given(st.integers(0, 10**6), st.integers(4, 14), st.sampled_from([5, 6, 16]))
def test_prisms_with_concave_caps(tmp_path_factory, seed, count, digits):
    """Star-shaped outlines on a lattice, so that some corners are straight, turned at random in space."""
    rng = np.random.default_rng(seed)
    rays = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3) if math.gcd(x, y) == 1])
    rays = np.unique(np.r_[[(1, 0), (0, 1), (-1, -1)], rng.permutation(rays)[: count - 3]], axis=0)
    outline = rays[np.argsort(np.arctan2(*rays.T))] * rng.integers(1, 4, (len(rays), 1))
    count, following = len(outline), np.roll(outline, -1, axis=0)
    x = np.array([(*xy, z) for z in (0, 1) for xy in outline]) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    ring = np.roll(np.arange(count), rng.integers(count))
    faces = [
        ring,
        count + ring[::-1],
        *([a, b, count + b, count + a] for a, b in zip(ring, np.roll(ring, 1), strict=True)),
    ]
    text = f"OFF\n{len(x)} {len(faces)} 0\n" + "".join(
        f"{a:.{digits}f} {b:.{digits}f} {c:.{digits}f}\n" for a, b, c in x
    )
    text += "".join(f"{len(face)} {' '.join(map(str, face))}\n" for face in faces)
    area = abs((outline[:, 0] * following[:, 1] - outline[:, 1] * following[:, 0]).sum()) / 2
    assert measure(read(tmp_path_factory.mktemp("prism"), "a.off", text))[0] == pytest.approx(area, rel=1e-4)


def cells_in(path):
    """The set of the highest-dimensional cells, each as the set of its corners."""
    mesh = read_mesh(path)
    top = max(block.dimension for block in mesh.blocks)
    rows = [row for block in mesh.blocks if block.dimension == top for row in block.cells]
    return {frozenset(map(tuple, mesh.vertices[row].round(6).tolist())) for row in rows}


def random_cells(rng):
    """Triangles and quadrilaterals in the plane, and labels for their nodes."""
    x = (
        np.array([(i, j, 0) for i in range(4) for j in range(3)])
        + [1, 1, 0] * rng.integers(-2, 3, (12, 3)) / 16
    )
    cells = []
    for a in (3 * i + j for i in range(3) for j in range(2)):
        cells += [[a, a + 3, a + 4, a + 1]] if rng.random() < 0.5 else [[a, a + 3, a + 4], [a, a + 4, a + 1]]
    return x, [cells[i] for i in rng.permutation(len(cells))], rng.choice(900, 12, replace=False) + 1


def records(ending, x, cells, label):
    """The lines that stand first, groups of lines that may stand in any order, and the last lines."""
    nodes = list(zip(label, x.tolist(), strict=True))
    if ending == "inp":
        groups = [[["*Node"], [n, *at]] for n, at in nodes]
        return (
            [],
            groups + [[["*Element", f"type=CPE{len(c)}"], [i + 1, *label[c]]] for i, c in enumerate(cells)],
            [],
        )
    if ending == "bdf":
        groups = [[["GRID", n, 0, *at]] for n, at in nodes]
        groups += [[[{3: "CTRIA3", 4: "CQUAD4"}[len(c)], i + 1, 1, *label[c]]] for i, c in enumerate(cells)]
        return [["BEGIN BULK"]], groups, [["ENDDATA"]]
    if ending == "obj":
        return [], [[*(["v", *at] for at in x[c]), ["f", *range(-len(c), 0)]] for c in cells], []
    if ending == "off":
        return [["OFF"], [len(x), len(cells), 0], *x], [[[len(c), *c]] for c in cells], []
    if ending == "su2":
        groups = [
            [["NPOIN=", len(x)], *x[:, :2]],
            [["NELEM=", len(cells)], *([4 * len(c) - 7, *c] for c in cells)],
        ]
        return [["NDIME=", 2]], groups, []
    if ending == "mesh":
        groups = [[[{3: "Triangles", 4: "Quadrilaterals"}[len(c)]], [1], [*np.add(c, 1), 0]] for c in cells]
        return [["Dimension", 3]], [*groups, [["Vertices"], [len(x)], *([*at, 0] for at in x)]], [["End"]]
    kinds = {3: "ET=TRIANGLE", 4: "ET=QUADRILATERAL"}
    zones = [
        [["ZONE", f"N={len(c)}", "E=1", "F=FEPOINT", kinds[len(c)]], *x[c], range(1, len(c) + 1)]
        for c in cells
    ]
    return [["VARIABLES=", "X", "Y", "Z"]], zones, []


COMMENTS = {"inp": "**", "bdf": "$", "obj": "#", "off": "#", "su2": "%", "mesh": "#", "dat": "#"}


@pytest.mark.parametrize("ending", COMMENTS)
@seeded
@given(st.integers(0, 10**6))
def test_respelled_and_reordered(tmp_path_factory, ending, seed):
    rng = np.random.default_rng(seed)
    x, cells, label = random_cells(rng)
    first, groups, last = records(ending, x, cells, label)
    lines = []
    for row in [*first, *(row for i in rng.permutation(len(groups)) for row in groups[i]), *last]:
        gap = rng.choice([",", " , ", ",\t"] if ending in ("inp", "bdf") else [" ", "\t", "   "])
        words = [
            rng.choice(["%r", "%.6E", "%+.4f"]) % float(w) if isinstance(w, float) else str(w) for w in row
        ]
        line = rng.choice([str.upper, str.lower, str])(gap.join(words))
        lines += [rng.choice(["", "  "]) + line + rng.choice(["", " \t"])]
        lines += [rng.choice(["", " ", f"{COMMENTS[ending]} façade, *Node 1 2"])] * rng.integers(2)
    path = tmp_path_factory.mktemp("respelled") / f"a.{ending}"
    path.write_bytes(
        rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(rng.choice(["utf-8-sig", "utf-16", "cp1252"]))
    )
    assert cells_in(path) == {frozenset(map(tuple, x[cell].tolist())) for cell in cells}


WRITTEN = [
    *(("a.msh", kind, {"binary": flag}) for kind in ("gmsh", "gmsh22") for flag in (False, True)),
    *(("a.vtk", kind, {"binary": flag}) for kind in ("vtk", "vtk42") for flag in (False, True)),
    *((f"a.{kind}", kind, {"binary": flag}) for kind in ("vtu", "ply", "stl") for flag in (False, True)),
    *((f"a.{ending}", None, {}) for ending in ("bdf", "off", "dat", "mesh", "mdpa", "post", "avs", "vol")),
]


@pytest.mark.parametrize(("name", "kind", "options"), WRITTEN, ids=str)
def test_a_file_cut_anywhere_is_refused_or_whole(tmp_path, name, kind, options):
    square, path = skfem.MeshTri().refined(1), tmp_path / name
    x = np.pad(square.p.T, [(0, 0), (0, 1)])
    meshio.Mesh(x, [("triangle", square.t.T)]).write(path, kind, **options)
    whole, data = {frozenset(map(tuple, x[cell].tolist())) for cell in square.t.T}, path.read_bytes()
    assert cells_in(path) == whole
    ends = [match.end() for match in re.finditer(b"\n", data)]
    for size in [*ends[-30:], *np.random.default_rng(0).integers(len(data), size=30)]:
        path.write_bytes(data[:size])
        with warnings.catch_warnings(action="ignore"):
            try:
                assert cells_in(path) == whole
            except ValueError as error:
                assert re.search("cut short|empty", str(error))


def test_a_cut_in_a_later_solid_of_a_text_stl_is_refused(tmp_path):
    facet = "FACET NORMAL 0 0 1\nOUTER LOOP\nVERTEX %d 0 0\nVERTEX 1 1 0\nVERTEX 1 0 0\nENDLOOP\nENDFACET\n"
    first, second = (f"SOLID solid part\n{facet % x}ENDSOLID solid part\n" for x in (0, 2))
    assert measure(read(tmp_path, "a.stl", first + second))[0] == pytest.approx(1)
    for size in range(1, second.index("ENDSOLID") + 8, 3):
        with pytest.raises(ValueError, match="cut short"):
            read(tmp_path, "a.stl", first + second[:size])
