import warnings

import equinox as eqx
import numpy as np
import pytest

import jaxsausage as js

from ..support.assertions import assert_agrees
from ..support.shapes import distances, scatter

PLAIN = "SPHERE -1.5 0 0 1\nSPHERE 2 0 0 0.25\nCUBE 0 1 0 2\nCUBOID 1 0 -1 0 -2 -3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "shape.bod"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_bod(path, **options)

    return read


def test_the_shape_is_the_union_of_the_lines(read):
    points = scatter(500)

    def to_box(low, high):
        return np.linalg.norm(points - np.clip(points, low, high), axis=1)

    parts = [
        np.linalg.norm(points - [-1.5, 0, 0], axis=1) - 1,
        np.linalg.norm(points - [2, 0, 0], axis=1) - 0.25,
        to_box([0, 1, 0], [2, 3, 2]),
        to_box([0, -2, -3], [1, 0, -1]),
    ]
    found = np.maximum(distances(read(PLAIN), points), 0)
    np.testing.assert_allclose(found, np.maximum(np.min(parts, axis=0), 0), atol=1e-6)


def test_units_are_applied_on_request_and_skipped_aloud(read):
    text = "sphere 1 1 1 2\nhunits 3 nm\ntemp 20 C\nbf 5\n"
    with pytest.warns(UserWarning, match="HUNITS 3 nm, which was skipped"):
        assert js.capacity(read(text)).value == pytest.approx(4 * np.pi)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(read(text, unit="A").bounds()[1], [90] * 3, rtol=1e-6)
        np.testing.assert_allclose(read("S 0 0 0 1 UNITS cm", unit="m").bounds()[1], 0.01)
        read("S 0 0 0 1 HUNITS 1 A ST 1e-6")
    with pytest.raises(ValueError, match="names no unit"):
        read(PLAIN, unit="nm")
    with pytest.raises(ValueError, match="unit = 'feet'"):
        read(text, unit="feet")
    with pytest.warns(UserWarning, match="ST 0.2, which was skipped"):
        assert read("SPHERE 0 0 0 1\nST 0.2").feature_size() == 1


@pytest.mark.parametrize(
    "content",
    [
        "ATOM 1 C1 XXX 1 0.000 0.000 0.000 0.00 1.00\nATOM 2 S CYS S 1 2.0 0.0 0.0 0.0 1.0",
        "/* two touching\nSPHERE 9 9 9 9 */ S 0 0 0 1\ns 2 0 0 1",
        "SPHERE 0 0 0 1 BF 5 SPHERE 2 0 0 1 UNITS nm",
        "SPHERE 0 0 0 1\nSPHERE 2 0 0 1\nSPHERE 9 0 0 0\nCUBE 9 9 9 0\nCUBOID 0 0 0 9 0 0",
    ],
)
def test_other_ways_to_write_two_balls(read, content):
    assert eqx.tree_equal(read(content), js.Balls([[0, 0, 0], [2, 0, 0]], [1, 1]))


def test_the_limit_on_memory_reaches_the_union(read, monkeypatch):
    monkeypatch.setattr("jaxsausage._files.bod.Union", lambda *_, **options: options)
    assert read(PLAIN, max_bytes=1e7, progress=False) == {
        "max_bytes": 1e7,
        "progress": False,
    }


def test_a_flat_cuboid_is_a_plate(read):
    square = js.capacity(read("CUBOID 0 0 0 1 1 0"), key=0, rtol=0.004)
    assert_agrees(square, 2 * np.pi * 0.3668, rtol=0.004)


def test_many_cubes_are_the_union_that_they_list(read):
    random = np.random.default_rng(0)
    corners = 0.1 * np.argwhere(random.random((8, 8, 8)) < 0.5) + [100, 0, 0]
    shape = read("".join(f"CUBE {x:.1f} {y:.1f} {z:.1f} 0.1\n" for x, y, z in corners))
    points = random.uniform(-0.1, 0.9, (400, 3)) + [100, 0, 0]
    gaps = points[:, None] - np.clip(points[:, None], corners, corners + 0.1)
    truth = np.linalg.norm(gaps, axis=2).min(1)
    assert shape.feature_size() == pytest.approx(0.05)
    found = np.clip(distances(shape, points), 0, 0.15)
    np.testing.assert_allclose(found, np.minimum(truth, 0.15), atol=2e-5)


def test_a_snapshot_of_a_trajectory(read, tmp_path):
    (tmp_path / "a.xyz").write_text("1\n\nA 0 0 0\n2\nsecond\nA 0 0 0\n7 2 0 0\n")
    (tmp_path / "a.conv").write_text("# type, radius\nA 1\n7 0.25\n")
    line = "TRAJECTORY a.xyz a.conv"
    assert eqx.tree_equal(
        read(line, snapshot=1), js.Balls([[0, 0, 0], [2, 0, 0]], [1, 0.25])
    )
    for snapshot in (None, 2):
        with pytest.raises(ValueError, match="line 1.*2 snapshots"):
            read(line, snapshot=snapshot)
    with pytest.raises(ValueError, match="no TRAJECTORY"):
        read(PLAIN, snapshot=0)
    (tmp_path / "a.conv").write_text("A 1")
    with pytest.raises(ValueError, match=r"a\.xyz, line 7.*'7' no radius"):
        read(line, snapshot=0)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.lower().replace(" ", " \t"),
        PLAIN.replace(" ", "\u00a0").replace("-", "\u2212"),
        PLAIN.replace("\n", "\r\n").rstrip(),
        PLAIN.replace("\n", "\r"),
        "# beads\n\n" + PLAIN.replace("\n", "  ! SPHERE 9 9 9 9\n\n"),
        PLAIN.replace("0.25", "+2.5D-1").replace("-1.5", "-.15e1"),
        ("# 5 Å\n" + PLAIN).encode("cp1252"),
        *(("\ufeff" + PLAIN).encode(name) for name in ("utf-8", "utf-16-be", "utf-32-le")),
        *(PLAIN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be")),
    ],
)
def test_files_as_people_save_them(read, content):
    assert eqx.tree_equal(read(content), read(PLAIN))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("TRAJECTORY a.xyz a.conv", "no file"),
        ("voxels a.fits.gz", "no file"),
        ("SPERE 0 0 0 1", "no keyword"),
        ("SPHERE 0 0 1", "found 3 numbers"),
        ("SPHERE 0 0 0 1,5", "decimal point"),
        ("SPHERE 0 0 nan 1", "not a finite number"),
        ("SPHERE 0 0 1e999 1", "not a finite number"),
        ("SPHERE 0 0 0 1_0", "not a finite number"),
        ("CUBE 0 0 0 -1", "negative"),
        ("BF 5 6", "too many values"),
        ("ATOM 1 C1 XXX A 1 0.0 0.0 0.0 1.0", "missing"),
        ("HUNITS -2 nm", "not positive"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(read, line, cause):
    with pytest.raises(ValueError, match=rf"shape\.bod, line 3, '{line}': .*{cause}"):
        read(f"SPHERE 0 0 0 1\r\n\r\n{line}\r\n")


@pytest.mark.parametrize("content", ["", "# nothing\nHUNITS 1 A\n"])
def test_a_file_with_no_shape_is_refused(read, content):
    with pytest.raises(ValueError, match="holds no shape"):
        read(content)
