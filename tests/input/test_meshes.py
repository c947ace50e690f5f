import gzip
import re
import subprocess
import sys

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from hpc_mcgms.errors import InputError
from hpc_mcgms.io.case.common import CellValues, MeshSection
from hpc_mcgms.io.media.load import load_cell_values, load_mesh
from hpc_mcgms.io.readers.geo import language, mesher
from hpc_mcgms.io.readers.geo.vetting import SOURCE, Copy
from hpc_mcgms.io.readers.msh.shapes import TYPES

# Two unit squares side by side. The groups overlap, and one has only a number.
GEO = """
DefineConstant[ h = 0.5 ];
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};  Rectangle(2) = {1, 0, 0, 1, 1};
Coherence;
Mesh.MeshSizeMin = h;  Mesh.MeshSizeMax = h;  /* System "in a comment"; */
Physical Surface("Fracture System", 1) = {1, 2};
Physical Surface(2) = {2};
Physical Curve("entrée", 3) = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 1.1, 1};
"""
CUBE = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Transfinite Curve{:} = 3;\n'
SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]


def msh2(points, elements):
    """ASCII 2.2 from {number: xyz} and (type, group, nodes)."""
    points = points if isinstance(points, dict) else dict(enumerate(points, 1))
    nodes = [f"{n} {x!r} {y!r} {z!r}" for n, (x, y, z) in points.items()]
    rows = [f"{i} {t} 2 {g} 1 {' '.join(map(str, v))}" for i, (t, g, v) in enumerate(elements, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(rows), *rows, "$EndElements", ""]))


@pytest.fixture(scope="module")
def written(save):
    """written(geometry, **options) meshes with Gmsh itself, and returns the file."""
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("gmsh does not load")

    def write(geometry, **options):
        gmsh.initialize(["gmsh", "-v", "0"], readConfigFiles=False, interruptible=False)
        try:
            gmsh.open(str(save("source.geo", geometry)))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(3)
            if "NbPartitions" in options:
                gmsh.model.mesh.partition(options["NbPartitions"])
            gmsh.write(str(path := save("mesh.msh")))
        finally:
            gmsh.finalize()
        return path

    return write


def assert_two_squares(mesh):
    assert np.allclose(mesh.bounds, [[0, 0], [2, 1]])
    assert np.array_equal(mesh.cell_data["kappa"], np.where(mesh.centroids[:, 0] > 1, 5, 1))
    assert np.array_equal(mesh.boundary("3"), mesh.boundary("left"))
    assert mesh.boundary("left").any() and not mesh.boundary("perforations").any()


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "ElementOrder": 2},
        {},
        {"SaveAll": 1},
        {"SaveParametric": 1},
        {"SaveParametric": 1, "MshFileVersion": 2.2},
        {"RecombineAll": 1, "ElementOrder": 5},
        {"RecombineAll": 1, "ElementOrder": 3, "SecondOrderIncomplete": 1, "MshFileVersion": 2.2},
        {"ElementOrder": 7, "SecondOrderIncomplete": 1},
        {"NbPartitions": 3},
        {"NbPartitions": 3, "PartitionCreateGhostCells": 1, "SaveAll": 1},
        {"NbPartitions": 3, "PartitionCreateGhostCells": 1, "MshFileVersion": 2.2},
        {"RecombineAll": 1, "ElementOrder": 2},
    ],
)
def test_every_version_keeps_overlapping_groups(written, medium, binary, options):
    path = written(GEO, Binary=binary, **options)
    mesh = medium({"file": path}, regions={2: 5, "fracture system": 1})
    assert_two_squares(mesh)
    assert mesh.boundaries[0].name == "entrée"


def test_element_types_are_those_of_gmsh(written):
    import gmsh

    gmsh.initialize(["gmsh", "-v", "0"], readConfigFiles=False, interruptible=False)
    try:
        for code, (shape, nodes) in TYPES.items():
            if shape.name not in ("prism", "pyramid") and nodes < 300:
                name, dim, _, count, _, corners = gmsh.model.mesh.getElementProperties(code)
                assert (name.split()[0].lower(), dim, corners, count) == (*shape[:3], nodes)
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_one_partition_does_not_pass_for_the_mesh(written, medium, caplog, version):
    options = {"NbPartitions": 2, "PartitionSplitMeshFiles": 1, "MshFileVersion": version}
    part = written(GEO, **options).with_name("mesh_1.msh")
    if version == 4.1:
        with pytest.raises(InputError, match="one of 2 partitions"):
            medium({"file": part})
    else:
        medium({"file": part})
        assert "one partition alone" in caplog.text


def test_text_meshes_as_editors_save_them(written, save, medium):
    text = written(GEO).read_text(encoding="utf-8").replace("\n", "\r\n")
    for content in (text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())):
        assert_two_squares(medium({"file": save("a.MSH", content)}, regions={1: 1, 2: 5}))


@pytest.mark.parametrize("hexahedra", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"MshFileVersion": 2.2, "SaveParametric": 1, "ElementOrder": 3, "SecondOrderIncomplete": 1},
    ],
)
def test_volumes_without_groups(written, medium, hexahedra, options):
    extra = "Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};\n"
    mesh = medium({"file": written(CUBE + extra * hexahedra, Binary=1, **options)})
    assert mesh.cell_type == ("hexahedron" if hexahedra else "tetrahedron")
    assert not mesh.regions and mesh.boundary("top").any()
    assert not mesh.boundary("perforations").any()


def test_a_geometry_takes_parameters_and_includes(written, save, medium):
    save("squares.geo", GEO)
    other = save("untouched.msh", "mine")
    path = save("a.geo", f'Include "squares.geo";\nMesh 2;\nSave "{other}";')
    mesh = medium({"file": path, "parameters": {"h": 0.2}}, regions={1: 1, 2: 5})
    assert_two_squares(mesh)
    assert len(mesh.facets(mesh.boundary("left"))[0]) == 5
    assert other.read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "parameters", "message"),
    [
        ('System "true";', {}, "line 1: System is not allowed"),
        ('x = 1;\nSystemCall "true";', {}, "line 2: SystemCall"),
        ("Field[1] = ExternalProcess;", {}, "not allowed"),
        ('If (0) s = "EndIf x = 1;"; EndIf', {}, "not allowed"),
        pytest.param(f's = "{"a" * 1100}";', {}, "not allowed", id="long string"),
        ('Include StrCat("a", ".geo");', {}, "plain file name"),
        ('Merge "view.pos";', {}, "may read only"),
        ('h() = ListFromFile("none.txt");' + GEO, {}, "Could not open file .*du cœur/none.txt"),
        ('Frobnicate "a";', {}, "line 1: Unknown command 'Frobnicate'"),
        ('Include "a.geo";', {}, "include itself"),
        ("Point(1) = {0, 0, 0};\n\nLine(1) = {1, ;", {}, "a.geo, line 3: syntax error"),
        (GEO, {"size": 1}, "no such constant"),
        ("w = 1;" + GEO, {"w": 2}, "DefineConstant"),
    ],
)
def test_geometries_are_refused(written, save, medium, text, parameters, message):
    with pytest.raises(InputError, match=message):
        medium({"file": save("a.geo", text), "parameters": parameters})


@pytest.fixture
def plate(written, tmp_path):
    """A 3 x 1 rectangle as a BREP file."""
    import gmsh

    gmsh.initialize(["gmsh", "-v", "0"], readConfigFiles=False, interruptible=False)
    gmsh.model.occ.addRectangle(0, 0, 0, 3, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "plate.brep"))
    gmsh.finalize()
    return tmp_path / "plate.brep"


@pytest.fixture
def marking(tmp_path):
    """A statement that writes a marker file. None may be there after the test."""
    yield f'Printf("ran") > "{tmp_path / "marker.txt"}";\n'
    assert not (tmp_path / "marker.txt").exists()


def geometry(folder, text):
    (folder / "a.geo").write_text(text)
    return {"file": folder / "a.geo"}


@pytest.mark.parametrize("name", ["plate.brep", "plate.BREP"])
@pytest.mark.parametrize("line", ['Merge "{}";', 's() = ShapeFromFile("{}");'])
def test_a_geometry_reads_a_shape_without_its_sidecar(plate, marking, medium, caplog, name, line):
    plate.rename(plate.with_name(name))
    plate.with_name(name + ".opt").write_text(marking)
    mesh = medium(geometry(plate.parent, 'SetFactory("OpenCASCADE");' + line.format(name)))
    assert np.allclose(mesh.bounds[1], [3, 1])
    assert f"{name}.opt is not read" in caplog.text


@pytest.mark.parametrize("name", ["part.BREP", "part.Step", "part.Stl", "part.iGs"])
def test_a_script_does_not_pass_for_a_shape(written, tmp_path, marking, medium, name):
    (tmp_path / name).write_text(GEO + marking)
    with pytest.raises(InputError, match=f"{name}|STL file"):
        medium(geometry(tmp_path, f'{GEO}Merge "{name}";'))


def test_the_users_configuration_is_not_read(written, tmp_path, marking, medium, monkeypatch):
    for name in (".gmshrc", ".gmsh-options", "a.geo.opt"):
        (tmp_path / name).write_text(marking)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("GMSH_HOME", str(tmp_path))
    assert_two_squares(medium(geometry(tmp_path, GEO + marking), regions={1: 1, 2: 5}))


def test_words_that_are_not_allowed_have_no_meaning(written, tmp_path, monkeypatch):
    monkeypatch.setattr(language, "REFUSED", re.compile("(?!)"))
    monkeypatch.setattr(language, "SKIPPED", ())
    (copy := tmp_path / "copy").mkdir()
    Copy(geometry(tmp_path, GEO + 'Save "marker.geo_unrolled";')["file"], copy)
    with pytest.raises(Exception, match="Unknown command.*Save"):
        written((copy / SOURCE).read_text())


def test_the_kernel_confines_the_mesher(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    code = f"""
import runpy, subprocess, sys
if not runpy.run_path({mesher.__file__!r})["confine"]("."):
    sys.exit(77)
open("inside.txt", "w").close()
for act in (lambda: open("../marker.txt", "w"), lambda: subprocess.run([sys.executable, "-V"])):
    try:
        act()
    except PermissionError:
        print("denied")
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=scratch, capture_output=True, text=True, timeout=60
    )
    if done.returncode == 77:
        pytest.skip("the kernel has no Landlock")
    assert done.stdout.split() == ["denied"] * 2, done.stderr
    assert [path.name for path in tmp_path.rglob("*.txt")] == ["inside.txt"]


@pytest.mark.parametrize(
    ("variable", "value", "text"),
    [
        ("MCGMS_GMSH_SECONDS", "0.5", "For i In {0:1e15}\nEndFor"),
        ("MCGMS_GMSH_MEGABYTES", "100", "a[] = {0:1e8};"),
        ("MCGMS_GMSH_SECONDS", "soon", GEO),
    ],
)
def test_meshing_has_limits(written, tmp_path, medium, monkeypatch, variable, value, text):
    monkeypatch.setenv(variable, value)
    with pytest.raises(InputError, match=variable):
        medium(geometry(tmp_path, text))


def test_a_geometry_reads_lists_and_keeps_its_names(written, tmp_path, medium, monkeypatch):
    (tmp_path / "sides.txt").write_text("4\n2.5\n", encoding="utf-16")
    monkeypatch.setenv("ROCK", "shale")
    text = """
        SetFactory("OpenCASCADE");
        Sides() = ListFromFile("sides.txt");
        Struct Slab [ Shift 1 ];
        Edge~{1} = Slab.Shift * FileExists("sides.txt");
        Macro Build
          Rectangle(1) = {0, 0, 0, Sides(0) + Edge_1, Sides[1]};
        Return
        Call Build;
        General.Terminal = 1;  Mesh.Color.Triangles = Red;  Color Blue { Surface{1}; }
        Recursive Color {Edge_1, 0, 0} { Surface{1}; }
        Field[1] = MathEval;  Field[1].F = "1";  Background Field = 1;
        Physical Surface(GetEnv("ROCK")) = {1};
        Physical Curve(NameToString[Inlet]) = {4};
    """
    mesh = medium(geometry(tmp_path, text))
    assert np.allclose(mesh.bounds[1], [5, 2.5])
    assert (mesh.regions[0].name, mesh.boundaries[0].name) == ("shale", "Inlet")


def test_a_missing_library_is_named(save, medium, tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match="libGLU.so.1.*libglu1-mesa"):
        medium({"file": save("a.geo", GEO)})


@given(
    numbers=st.lists(st.integers(1, 10**9), min_size=7, max_size=7, unique=True),
    order=st.permutations(range(5)),
    scale=st.sampled_from([1e-9, 1e-6, 1.0, 1e3]),
    shift=st.sampled_from([0.0, -3.0, 1e5]),
)
def test_any_numbering_order_and_scale(save, medium, numbers, order, scale, shift):
    points = (np.array([*SQUARE, [2, 0, 0], [2, 1, 0], [9, 9, 9]]) + shift) * scale
    elements = [(3, 1, [0, 1, 2, 3]), (2, 2, [1, 4, 5]), (2, 2, [1, 2, 5]), (1, 3, [3, 0])]
    elements = [(t, g, [numbers[v] for v in nodes]) for t, g, nodes in [*elements, (15, 4, [0])]]
    text = msh2(dict(zip(numbers, points.tolist(), strict=True)), [elements[i] for i in order])
    mesh = medium({"file": save("a.msh", text)}, regions={1: 1, 2: 5})
    mesh.points, mesh.bounds = mesh.points / scale - shift, mesh.bounds / scale - shift
    vars(mesh).pop("centroids", None)
    assert mesh.cells.shape == (4, 3) and len(mesh.points) == 6
    assert_two_squares(mesh)


@pytest.fixture(scope="module")
def samples(written):
    return [
        written(GEO, Binary=b, MshFileVersion=v).read_bytes() for b in (0, 1) for v in (2.2, 4.1)
    ]


@given(which=st.integers(0, 3), at=st.floats(0, 0.99), lost=st.integers(30, 4000))
def test_a_damaged_mesh_is_read_or_refused(samples, save, medium, which, at, lost):
    # More than one number is lost: a lost digit can leave a well-formed file of another mesh.
    data, at = samples[which], int(at * len(samples[which]))
    try:
        mesh = medium({"file": save("a.msh", data[:at] + data[at + lost :])})
    except InputError as error:
        assert "a.msh" in str(error)
    else:
        assert len(mesh.cells) == len(medium({"file": save("a.msh", data)}).cells)


TWO = [(2, 1, [1, 2, 3]), (2, 2, [1, 3, 4])]


@pytest.mark.parametrize(
    ("text", "regions", "message"),
    [
        (msh2(SQUARE, TWO), {"rock": 1}, "no region 'rock'. Use one of: 1, 2"),
        (msh2(SQUARE, TWO), {1: 1}, "no value to 1 cells"),
        (msh2(SQUARE, [*TWO, (2, 3, [1, 2, 3])]), {1: 1, 2: 1, 3: 2}, "share 1 cells"),
        (msh2(SQUARE, [(1, 1, [1, 2])]), {1: 1}, "Physical Surface"),
        (msh2(SQUARE, [(2, 1, [1, 2, 9])]), {1: 1}, "node 9"),
        (msh2(SQUARE, [*TWO, (2, 1, [1, 2, 4])]), {1: 1}, "overlap"),
        (msh2(SQUARE, [(3, 1, [1, 2, 4, 3])]), {1: 1}, "folded"),
        (msh2([*SQUARE[:3], [0, 1, 1]], TWO), {1: 1}, "coordinate plane"),
        (msh2([*SQUARE, [0, 0, 1]], [(7, 1, [1, 2, 3, 4, 5])]), {1: 1}, "pyramid"),
        (msh2(SQUARE, TWO).replace("2.2", "4"), {1: 1}, "version 4.1 or 2.2"),
        ("(0 Fluent)", {1: 1}, "not a Gmsh mesh"),
    ],
)
def test_meshes_are_refused(save, medium, text, regions, message):
    with pytest.raises(InputError, match=message):
        medium({"file": save("a.msh", text)}, regions=regions)


def test_parts_that_were_not_joined_give_a_warning(save, medium, caplog):
    text = msh2([*SQUARE, *SQUARE], [TWO[0], (2, 2, [5, 7, 8])])
    medium({"file": save("a.msh", text)})
    assert "1 facets that coincide" in caplog.text


def test_listed_values_follow_the_file_through_splitting(save):
    text = msh2([*SQUARE, [2, 0, 0], [2, 1, 0]], [(3, 1, [2, 5, 6, 3]), (3, 1, [1, 2, 3, 4])])
    mesh = load_mesh(MeshSection(file=save("a.msh", text)), MPI.COMM_SELF, simplices=True)
    expected = np.where(mesh.centroids[:, 0] > 1, 5, 1)
    assert np.array_equal(load_cell_values(CellValues(array=[5, 1]), mesh), expected)
    assert np.array_equal(load_cell_values(CellValues(array=[[1, 5]] * 3), mesh), expected)
    with pytest.raises(InputError, match="3 values, but the mesh has 2 cells"):
        load_cell_values(CellValues(array=[5, 1, 1]), mesh)


@pytest.mark.parametrize("form", ["HDF", "XML"])
def test_xdmf_from_meshio(save, medium, form):
    points = np.array([*SQUARE, [2, 0, 0], [2, 1, 0]], float)
    cells, path, facets = [("quad", [[0, 1, 2, 3], [1, 4, 5, 2]])], save("a.xdmf"), save("f.xdmf")
    data = {"rock": [[1, 2]], "k": [[1.0, 5.0]]}
    meshio.write(path, meshio.Mesh(points, cells, cell_data=data), data_format=form)
    lines = meshio.Mesh(points, [("line", [[3, 0]])], cell_data={"side": [[3]]})
    meshio.write(facets, lines, data_format=form)
    assert_two_squares(medium({"file": path, "tags": [facets]}, regions={1: 1, 2: 5}))
    assert_two_squares(medium({"file": path, "tags": [facets]}, file=path, keyword="k"))
    meshio.write(path, meshio.Mesh(points, [*cells, ("line", [[3, 0]])]), data_format=form)
    with pytest.raises(InputError, match="Mixed"):
        medium({"file": path})
