import gzip
import io
import re
import sys
import warnings

import numpy as np
import pytest
from astropy.io import fits

import jaxsausage as js

from ..support.shapes import cube_mesh
from .common import assert_same, ddscat, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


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
    text = random_files(0)[name][0].removesuffix("endsolid\n")
    with pytest.raises(ValueError, match="line .*the file ends"):
        read(name, text[: text.rindex("\n", 0, -1)])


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
    ("kind", "empty", "solid", "cards"),
    [
        ("i2", 0, 1, {"BLANK": 0}),
        ("i2", -32768, 1, {"BLANK": -32768}),
        ("u1", 255, 7, {"BLANK": 255}),
        ("f4", np.nan, 1, {}),
        ("i2", 0, -25536, {}),
        ("u2", 0, 40000, {}),
        ("u2", 65535, 40000, {"BLANK": 32767}),
    ],
)
def test_blanks_and_large_labels_in_fits(read, kind, empty, solid, cards):
    mask = np.random.default_rng(0).random((4, 3, 5)) < 0.4
    image = fits.PrimaryHDU(np.where(mask.T, solid, empty).astype(kind))
    image.header.update(cards)
    assert_same(read("a.fits", saved(image.writeto)), js.Voxels(mask))


def test_fits_axes_with_different_units_are_refused(read):
    header = fits.Header({"CTYPE1": "um", "CTYPE2": "um", "CTYPE3": "nm"})
    with pytest.raises(ValueError, match="different units"):
        read("a.fits", saved(fits.PrimaryHDU(np.ones((2, 2, 2)), header).writeto))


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
        ("a.csv", "id,x,y,z\n1,2,0,0\nTotal,2,0,0\n", "line 3.*sums up"),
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
    ("name", "module"),
    [("a.obj", "mapbox_earcut"), ("a.pdb", "gemmi"), ("a.fits", "astropy.io.fits")],
)
def test_a_missing_extra_gives_the_command(read, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=re.escape("pip install 'jaxsausage[files]'")):
        read(name, "v 2 0 0\nv 0.5 0.5 0\nv 0 2 0\nv 0 0 0\nf 1 2 3 4")


def test_labels_with_no_zero_are_a_box_and_say_so(tmp_path):
    np.save(tmp_path / "phases.npy", 1 + np.eye(4, dtype=np.uint8).reshape(4, 2, 2))
    with pytest.warns(UserWarning, match="labels from 1 to 2 and no zero.*mask > 1"):
        assert_same(js.read_shape(tmp_path / "phases.npy"), js.Voxels(np.ones((4, 2, 2))))
