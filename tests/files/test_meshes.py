import struct
import warnings

import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._files.meshes import _strips
from jaxsausage._files.polygons import triangulate

from ..support.shapes import TURN, cube_mesh, distances
from .common import assert_same, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS, TRIANGLES = cube_mesh()
SIDES = np.array(
    [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
)
VERTICES, QUADS = table(POINTS, "{} {} {}"), table(SIDES, "4 {} {} {} {}")
OBJ = table(POINTS, "v {} {} {}") + table(SIDES + 1, "f {} {} {} {}")
FACET = "facet normal 0 0 0\nouter loop\n" + "vertex {} {} {}\n" * 3 + "endloop\nendfacet"
STL = "solid cube\n" + table(POINTS[TRIANGLES].reshape(-1, 9), FACET)
VERTEX = "element vertex 8\n" + table("xyz", "property float {}")
FACE = "element face 6\nproperty list uchar int vertex_indices\n"
STRIPS = "element tristrips 1\nproperty list int int vertex_indices\n"


def text_ply(header, body):
    return f"ply\nformat ascii 1.0\n{header}end_header\n{body}"


def binary_ply(vertices, faces, order="<"):
    header = f"ply\nformat binary_{'little' if order == '<' else 'big'}_endian 1.0\n"
    header += f"element vertex {len(vertices)}\n" + table("xyz", "property float32 {}")
    header += f"element face {len(faces)}\nproperty list uchar int vertex_indices\n"
    header += "property ushort label\nend_header\n"
    rows = [struct.pack(f"{order}B{len(x)}iH", len(x), *x, 7) for x in faces]
    return b"".join([header.encode(), np.array(vertices, f"{order}f4").tobytes(), *rows])


def binary_stl(corners, count=None):
    rows = [struct.pack("<12fH", 0, 0, 0, *x.ravel(), 0) for x in corners]
    return b"solid".ljust(80) + struct.pack("<I", count or len(rows)) + b"".join(rows)


def binary_off(vertices, faces):
    counts = struct.pack(">3i", len(vertices), len(faces), 0)
    rows = [struct.pack(f">{len(x) + 2}i3f", len(x), *x, 3, 1, 0, 0) for x in faces]
    return b"".join([b"OFF BINARY\n", counts, np.array(vertices, ">f4").tobytes(), *rows])


CUBES = {
    "spaced.stl": STL.replace("end", "end ") + "end solid cube\n",
    "unended.stl": STL,
    "binary.STL": binary_stl(POINTS[TRIANGLES]),
    "tail.stl": binary_stl(POINTS[TRIANGLES]) + b"endsolid cube\n" * 9,
    "padded.stl": binary_stl(POINTS[TRIANGLES]) + bytes(340),
    "comment.ply": text_ply(VERTEX + FACE, VERTICES + QUADS + "comment unit mm\n"),
    "faces first.ply": text_ply(FACE + VERTEX, QUADS + VERTICES),
    "normals.ply": text_ply(
        f"{VERTEX}property float nx\n{FACE}", VERTICES.replace("\n", " nan\n") + QUADS
    ),
    "strips.ply": text_ply(
        VERTEX + STRIPS,
        VERTICES + "30 " + table(SIDES, "{0} {1} {3} {2} -1").replace("\n", " "),
    ),
    "colours.off": "OFF\n8 6 0\n" + (VERTICES + QUADS).replace("\n", " 255 0 0\n"),
    "binary.off": binary_off(POINTS, SIDES),
    "joined.obj": OBJ.replace("f 1 2 4", "f 1 2\\\n 4 \\\n"),
    "lines.obj": OBJ + "f 1 2\nf 3\nl 1 8\n",
    "shadow.obj": "shadow_obj a.obj\nmtllib C:\\maps\\\n" + OBJ,
}


@pytest.mark.parametrize("name", CUBES)
def test_a_cube_as_programs_write_it(read, name):
    assert_same(read(name, CUBES[name]), js.Mesh(POINTS, TRIANGLES))


@pytest.mark.parametrize("seed", range(3))
def test_binary_files_hold_the_mesh_that_was_written(read, seed):
    points = POINTS @ np.random.default_rng(seed).normal(size=(3, 3))
    files = {
        "a.stl": binary_stl(points[TRIANGLES]),
        "a.off": binary_off(points, TRIANGLES),
        "a.ply": binary_ply(points, TRIANGLES, "<>"[seed % 2]),
    }
    for name, data in files.items():
        assert_same(read(name, data), js.Mesh(points.astype(np.float32), TRIANGLES))
        with pytest.raises(ValueError, match=f"{name} has .*(cut short|less data)"):
            read(name, data[:-30])


def prism(outline):
    """Its ends are single polygons, and it is one unit high."""
    size = len(outline)
    vertices = np.r_[np.c_[outline, np.zeros(size)], np.c_[outline, np.ones(size)]]
    walls = [[i, (i + 1) % size, (i + 1) % size + size, i + size] for i in range(size)]
    return vertices, [range(size), *walls, range(size, 2 * size)]


def obj(vertices, faces):
    lines = ["f " + " ".join(str(i + 1) for i in face) for face in faces]
    return table(vertices, "v {} {} {}") + "\n".join(lines)


@pytest.mark.parametrize("write", [obj, binary_ply, binary_off])
@pytest.mark.parametrize("seed", range(2))
def test_a_comb_whose_ends_no_corner_sees_whole(read, write, seed):
    """Its straight sides have corners too, which its walls need."""
    random = np.random.default_rng(seed)
    teeth = np.tile([3, 1], 3) + random.integers(2, size=6)
    top = [[i + step, y] for i, y in enumerate(teeth) for step in (0, 1)]
    vertices, faces = prism([*top, *([x, 0] for x in range(6, -1, -1))])
    turn = TURN if seed else np.eye(3)
    name = f"a.{write.__name__.removeprefix('binary_')}"
    shape = read(name, write(vertices @ turn.T, faces))
    points = random.uniform(0, [6, 4, 1], (1000, 3))
    truth = points[:, 1] < teeth[points[:, 0].astype(int)]
    np.testing.assert_array_equal(distances(shape, points @ turn.T) < 0, truth)


def test_a_star_plate_has_its_area(read):
    angles = np.arange(12) * np.pi / 6
    outline = np.tile([1, 0.3], 6)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    shape = read("a.obj", obj(*prism(outline)))
    grid = np.c_[np.argwhere(np.ones((200, 200))) / 100 - 0.995, np.full(200**2, 0.4)]
    assert 4 * np.mean(distances(shape, grid) < 0) == pytest.approx(0.9, rel=0.01)


def test_polygons_and_strips_keep_their_winding():
    vertices, _ = prism([[2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0]])
    for polygon, sense in [(range(6), 1), ([0, 5, 4, 3, 2, 1], -1)]:
        a, b, c = vertices[triangulate(None, vertices, [polygon]).T]
        assert np.cross(b - a, c - a)[:, 2].sum() == 6 * sense
    strips = [0, 1, 2, 3, 4, -1, 5, 6, 7, -1]
    assert [*_strips(strips)] == [(0, 1, 2), (2, 1, 3), (2, 3, 4), (5, 6, 7)]


def test_a_polygon_with_a_slit_to_its_hole(read):
    corners = [[0, 0], [3, 0], [3, 3], [0, 3], [1, 1], [1, 2], [2, 2], [2, 1]]
    with pytest.warns(UserWarning, match="open, at 8 edges"):
        shape = read("a.obj", table(corners, "v {} {} 0") + "f 1 2 3 4 1 5 6 7 8 5")
    assert shape.distance(np.array([1.5, 1.3, 0])) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.stl", binary_stl(POINTS[TRIANGLES], 10), "count is too low"),
        ("a.stl", binary_stl(np.full((1, 3, 3), np.nan)), "not finite"),
        ("a.ply", binary_ply(POINTS, SIDES) + b"\3", "more data"),
        ("a.ply", binary_ply(POINTS, SIDES + 1), "no vertex 8"),
        (
            "a.ply",
            binary_ply(POINTS, SIDES).replace(b"ushort", b"shout"),
            "line 9.*unknown",
        ),
        ("a.obj", OBJ + "surf 0 1 0 1 1 2 3 4", "line 15.*no statement"),
        ("a.obj", obj(*prism([[0, 0], [4, 0], [0, 2], [1, 2]])), "crosses itself"),
        ("a.obj", obj(*prism([[0, 0], [1, 0], [0, 1], [1, 1]])), "crosses itself"),
    ],
    ids=lambda x: x if isinstance(x, str) and len(x) < 20 else "",
)
def test_a_bad_mesh_gets_its_cause(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(name, content)


@pytest.mark.parametrize("write", [binary_ply, binary_off])
def test_damage_to_a_binary_file_gives_a_shape_or_an_error_that_names_it(read, write):
    data, name = write(POINTS, SIDES), f"a.{write.__name__[-3:]}"
    random, messages = np.random.default_rng(2), []
    for start in random.integers(len(data), size=40):
        try:
            with warnings.catch_warnings(action="ignore"):
                read(name, data[:start] + random.bytes(2) + data[start + 1 :])
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 30
    assert [x for x in messages if name not in x or len(x) > 600] == []
