import gzip
import io
import re
import struct
import sys
import warnings

import equinox as eqx
import numpy as np
import pytest
import trimesh
from astropy.io import fits

import jaxsausage as js

from ..support.shapes import cube_mesh, distances, scatter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_shape(path, **options)

    return read


def table(rows, form):
    return "".join(form.format(*row, n=n) + "\n" for n, row in enumerate(rows, 1))


def ddscat(rows, vectors="1 1 1 = lattice spacings (d_x,d_y,d_z)/d\n0.5 0.5 0.5 = x0\n"):
    head = f" >TARREC 3 = AX\n {len(rows)} = NAT\n1 0 0 = A_1\n0 1 0 = A_2\n{vectors}"
    return head + "  JA  IX  IY  IZ ICOMP(x,y,z)\n" + table(rows, "{n:7}{:4}{:4}{:4} 1 1 1")


def random_files(seed):
    """For each format that is text: its name, its content, and the shape that it holds."""
    random = np.random.default_rng(seed)
    mask = random.random((4, 3, 5)) < 0.4
    mask[0, 0, 0], low = True, random.integers(-200, 200, 3)
    rows, voxels = random.permutation(np.argwhere(mask) + low), js.Voxels(mask, 1, low)
    spheres = np.c_[random.uniform(-200, 200, (5, 3)), random.uniform(1, 2, 5)].round(3)
    balls = js.Balls(spheres[:, :3], spheres[:, 3])
    points, faces = cube_mesh()
    points = (points @ random.normal(size=(3, 3))).round(4)
    mesh, vertices = js.Mesh(points, faces), table(points, "{} {} {}")
    triangles = table(faces, "3 {} {} {}")
    facet = (
        "facet normal 0 0 0\nouter loop\n" + "vertex {} {} {}\n" * 3 + "endloop\nendfacet"
    )
    ply = "ply\nformat ascii 1.0\nelement vertex 8\n" + table("xyz", "property float {}")
    ply += "element face 12\nproperty list uchar int vertex_index\nend_header\n"
    atom = "ATOM  {n:5}  CA  ALA A  12    {:8.3f}{:8.3f}{:8.3f} -0.3200 {:6.4f}"
    return {
        "a.txt": (table(rows, "{} {} {}"), voxels),
        "a.csv": ("Flake\nid,z,y,x\n" + table(rows, "{n},{2},{1},{0:.3e}"), voxels),
        "a.geom": ("#box size: 4x3x5\nNmat=2\n" + table(rows, "{} {} {} 2"), voxels),
        "shape.dat": (ddscat(rows), voxels),
        "a.pqr": ("REMARK by hand\n" + table(spheres, atom) + "TER\nEND\n", balls),
        "a.bod": (table(spheres, "SPHERE {} {} {} {}"), balls),
        "a.stl": (f"solid a\n{table(points[faces].reshape(-1, 9), facet)}endsolid\n", mesh),
        "a.obj": (
            table(points, "v {} {} {}") + table(faces + 1, "f {}/1/1 {}//2 {}"),
            mesh,
        ),
        "a.off": (f"OFF\n8 12 0\n{vertices}{triangles}", mesh),
        "a.ply": (ply + vertices + triangles, mesh),
    }


NAMES = list(random_files(0))


def assert_same(found, truth):
    if isinstance(truth, js.Mesh):
        points = scatter(100, spread=0.7)
        np.testing.assert_allclose(
            distances(found, points), distances(truth, points), atol=1e-6
        )
    else:
        assert eqx.tree_equal(found, truth)


def resaved(text, random):
    text = re.sub(" +", lambda _: random.choice([" ", "  ", "\t", " \u00a0"]), text)
    text = random.choice([str, str.upper, str.lower])(text).replace(
        "-", random.choice(["-", "\u2212"])
    )
    text = text.replace("\n", random.choice(["\n", "\r\n", "\r", " \r\r\n", "\n\n"]))
    encoding = random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
    data = text[: random.choice([None, -1])].encode(encoding)
    return gzip.compress(data) if random.random() < 0.2 else data


@pytest.mark.parametrize("seed", range(4))
def test_text_reads_the_same_however_it_was_saved(read, seed):
    random = np.random.default_rng(seed)
    for name, (text, truth) in random_files(seed).items():
        for content in [text, *(resaved(text, random) for _ in range(3))]:
            assert_same(read(name, content), truth)


@pytest.mark.parametrize("name", NAMES)
def test_a_spoilt_number_is_refused_by_its_line(read, name):
    random, lines = np.random.default_rng(0), random_files(0)[name][0].split("\n")
    rows = [i for i, x in enumerate(lines) if re.search(r"\d$", x) and i > 1]
    rows = [i for i in rows if not re.match("facet|format|element", lines[i])]
    for word in ["x7", "nan", "1;5", "", "1e999"]:
        row = random.choice(rows)
        spoilt = re.sub(r"[^ ,]+$", word, lines[row])
        with pytest.raises(ValueError, match=rf"{name}, line {row + 1}, "):
            read(name, "\n".join([*lines[:row], spoilt, *lines[row + 1 :]]))


@pytest.mark.parametrize("name", NAMES)
def test_any_damage_gives_a_shape_or_a_short_error_that_names_the_file(read, name):
    random, data, messages = np.random.default_rng(1), random_files(1)[name][0].encode(), []
    for _ in range(25):
        start = random.integers(len(data))
        end = random.choice([start + 1, start + 9, len(data)])
        try:
            with warnings.catch_warnings(action="ignore"):
                read(name, data[:start] + random.bytes(random.integers(3)) + data[end:])
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 5
    assert [x for x in messages if name not in x or len(x) > 600] == []


@pytest.mark.parametrize("name", ["shape.dat", "a.stl", "a.off", "a.ply"])
def test_a_file_that_is_cut_short_is_refused(read, name):
    text = random_files(0)[name][0]
    with pytest.raises(ValueError, match="line .*the file ends"):
        read(name, text[: text.rindex("\n", 0, -1)])


@pytest.mark.parametrize("kind", ["stl", "ply"])
def test_binary_meshes(read, kind):
    data = trimesh.Trimesh(*cube_mesh(), process=False).export(file_type=kind)
    data = b"solid" + data[5:] if kind == "stl" else data
    assert_same(read(f"A.{kind.upper()}", data), js.Mesh(*cube_mesh()))
    with pytest.raises(ValueError, match=rf"a\.{kind} (has|cannot)"):
        read(f"a.{kind}", data[:-30])


def test_polygons_that_are_not_convex(read):
    corners = [[2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0]]
    with pytest.warns(UserWarning, match="open"):
        shape = read("a.obj", table(corners, "v {} {} 0") + "f -6 -5 -4 \\\n-3 -2 -1")
    assert shape.distance(np.array([1.2, 1.2, 0])) == pytest.approx(0.2)
    corners = [[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]]
    with pytest.raises(ValueError, match="line 9.*as triangles"):
        read("a.obj", table(corners, "v {} {} 0") + "f 1 2 3 4 5 6 7 8")


def binary_ply(vertices, faces, order="<"):
    header = f"ply\nformat binary_{'little' if order == '<' else 'big'}_endian 1.0\n"
    header += f"element vertex {len(vertices)}\n" + table("xyz", "property float32 {}")
    header += f"element face {len(faces)}\nproperty list uchar int vertex_indices\n"
    header += "property ushort label\nend_header\n"
    rows = [struct.pack(f"{order}B{len(x)}iH", len(x), *x, 7) for x in faces]
    return b"".join([header.encode(), np.array(vertices, f"{order}f4").tobytes(), *rows])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("first", [0, 2])
def test_a_binary_ply_with_polygons_of_several_sizes(read, order, first):
    # An L-shaped pyramid. A fan from the base's first corner would cover its notch.
    base = [[2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0]]
    vertices = [*([x, y, 0] for x, y in base), [0.5, 0.5, 1]]
    sides = [[i, (i + 1) % 6, 6] for i in range(6)]
    faces = [*sides[:first], list(range(6)), *sides[first:]]
    truth = js.Mesh(vertices, [*sides, [5, 0, 1], [5, 1, 2], [5, 2, 3], [5, 3, 4]])
    assert_same(read("a.ply", data := binary_ply(vertices, faces, order)), truth)
    for damaged, cause in [
        (data[:-3], "less data"),
        (data + b"\3", "more data"),
        (data.replace(b"ushort", b"shout"), "faulty element"),
    ]:
        with pytest.raises(ValueError, match=rf"a\.ply has .*{cause}"):
            read("a.ply", damaged)


def test_a_binary_ply_whose_quadrilateral_is_not_convex(read):
    dart = [[2, 0, 0], [0.5, 0.5, 0], [0, 2, 0], [0, 0, 0]]
    with pytest.warns(UserWarning, match="open"):
        shape = read("a.ply", binary_ply(dart, [[0, 1, 2, 3]]))
    assert shape.distance(np.array([0.7, 0.7, 0])) == pytest.approx(0.8 / 10**0.5)


def test_damage_to_a_binary_ply_gives_a_shape_or_an_error_that_names_it(read):
    vertices = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1]]
    data = binary_ply(vertices, [[0, 1, 2, 3], *([i, (i + 1) % 4, 4] for i in range(4))])
    random, messages = np.random.default_rng(2), []
    for start in random.integers(len(data), size=40):
        try:
            with warnings.catch_warnings(action="ignore"):
                read("a.ply", data[:start] + random.bytes(2) + data[start + 1 :])
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 30
    assert [x for x in messages if "a.ply" not in x or len(x) > 600] == []


def test_ddscat_spacings_versions_and_vacuum(read):
    rows = [[0, 0, 0], [1, 0, 0]]
    stretched = read("a.dat", ddscat(rows, "1 2 0.5 = spacings\n"))
    np.testing.assert_allclose(stretched.bounds(), [[-0.5, -1, -0.25], [1.5, 1, 0.25]])
    hollow = read("a.dat", ddscat(rows, "").removesuffix("1 1 1\n") + "0 0 0")
    np.testing.assert_allclose(hollow.bounds(), [[-0.5] * 3, [0.5] * 3])


def test_a_sparse_list_needs_no_dense_mask(read):
    shape = read("a.txt", "0 0 0\n60000 60000 60000\n")
    assert shape.distance(np.array([1.5, 0.5, 0.5])) == 0.5


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def test_masks(read):
    mask = np.random.default_rng(0).random((4, 3, 5)) < 0.4
    mask[0, 0, 0] = mask[-1, -1, -1] = True
    for array in (
        mask,
        255 * mask.astype(np.uint8),
        np.asfortranarray(mask, float),
        np.argwhere(mask),
    ):
        assert_same(read("a.npy", saved(lambda x, a=array: np.save(x, a))), js.Voxels(mask))
    header = fits.Header({"CDELT1": 0.5, "CDELT2": -2.0, "CRPIX2": 1, "CRVAL2": 10.0})
    data = saved(fits.PrimaryHDU(mask.T.astype(np.int16), header).writeto)
    truth = js.Voxels(mask[:, ::-1], [0.5, 2, 1], [0, 5, 0])
    # As ZENO writes them: with no padding, and with a string that has no quotes.
    short = data[: 2880 + 2 * mask.size].replace(
        b"END" + b" " * 157, b"CTYPE1  = um".ljust(80) + b"END".ljust(80)
    )
    assert_same(read("a.fits.gz", gzip.compress(short)), truth)
    assert_same(read("a.bod", "VOXELS a.fits.gz"), truth)
    with pytest.raises(ValueError, match="ends before its image"):
        read("a.fits", short[:-2])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.blend", "", "no suffix that tells"),
        *((name, "", "no shape|ends here") for name in NAMES),
        ("a.txt", "0 0 0 1\n", "line 1.*found 4 values"),
        ("a.txt", "0,5 0,5 0,5\n", "line 1.*decimal point"),
        ("a.txt", "0 0 0\n0.5 0 0\n", "line 2.*not a whole number"),
        ("a.csv", "id,x,y\n0,0,0\n", "line 1.*lack one"),
        ("a.csv", "0,0,0\n#DIV/0!,0,1\n", "line 2.*not a finite number"),
        ("a.csv", "about 0,0,0\n1,0,0\n", "line 1.*found 2 values"),
        ("a.csv", "x,y,z,r\n0,0,0,1\n", "no voxels"),
        ("a.txt", "0 0 0\n0 0 70000\n", "limit of 65,536"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 0 1 2", "line 4.*no vertex 0"),
        ("a.pqr", "MODEL 1\nATOM 1 N A 1 0. 0. 0. 0. 1.\nMODEL 2", "line 3.*second model"),
        ("a.npy", saved(lambda x: np.save(x, np.full((2, 2, 2), 0.3))), "threshold"),
        ("a.npy", saved(lambda x: np.save(x, np.ones((9, 9, 9))))[:-8], "ends before"),
        ("a.npy", saved(lambda x: np.save(x, [{}])), "cannot be read"),
        ("a.fits", saved(fits.PrimaryHDU(np.ones((2, 2))).writeto), "three axes"),
        ("a.fits", "notes", "cannot be read"),
        ("a.txt.gz", gzip.compress(b"0 0 0")[:-5], "damaged"),
    ],
    ids=lambda x: x if isinstance(x, str) and len(x) < 20 else "",
)
def test_a_bad_file_gets_its_cause(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(name, content)


def test_a_file_that_unpacks_beyond_the_limit_is_refused(read):
    with pytest.raises(ValueError, match="Unpacking .* max_bytes"):
        read("a.txt.gz", gzip.compress(b" " * 10**7), max_bytes=1e6)


@pytest.mark.parametrize(
    ("name", "module"), [("a.stl", "trimesh"), ("a.fits", "astropy.io.fits")]
)
def test_a_missing_extra_gives_the_command(read, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=re.escape("pip install 'jaxsausage[files]'")):
        read(name, "")
