import gzip

import numpy as np
import pytest

import jaxsausage as js

from .common import assert_same, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RADII = {"H": 1.2, "C": 1.7, "N": 1.55, "O": 1.52, "S": 1.8}  # These are Bondi's.
TAGS = "group_PDB id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id "
TAGS += "label_seq_id Cartn_x Cartn_y Cartn_z auth_seq_id pdbx_PDB_model_num"


def atom(x=0.0, y=0.0, z=0.0, element="C", name=" CA ", residue=" ALA", tail=" 1.00 25.00"):
    """The residue's name follows the letter of an alternative location."""
    place = f"{x:8.3f}{y:8.3f}{z:8.3f}"
    return f"ATOM      1 {name}{residue:5}A   1    {place} {tail:21}{element:>2}\n"


def mmcif(rows):
    """A row holds the element, the residue, x, y, z and the model."""
    head = "data_a\nloop_\n" + table(([x] for x in TAGS.split()), "_atom_site.{}")
    return head + table(rows, "ATOM {n} {0} {0}{n} . {1} A 1 {2} {3} {4} 1 {5}")


PAIR = atom() + atom(3.4)
CARBONS = [[0, 0, 0], [3.4, 0, 0]], [1.7, 1.7]


@pytest.mark.parametrize("seed", range(3))
def test_atoms_have_their_elements_radii_however_they_were_saved(read, seed):
    random = np.random.default_rng(seed)
    elements, centres = random.choice([*RADII], 6), random.uniform(-999, 2000, (6, 3))
    rows = list(zip(elements, centres.round(3), strict=True))
    truth = js.Balls(centres.round(3), [RADII[x] for x in elements])
    pdb = "".join(atom(*x, element, f" {element}  ") for element, x in rows)
    pdb = f"HEADER    A TEST\n{pdb}{atom(0, 0, 0, 'O', ' O  ', ' HOH')}END\n"
    cif = mmcif([*((x, "ALA", *y, 1) for x, y in rows), ("O", "HOH", 0, 0, 0, 1)])
    bare = "\n".join(x[:54] for x in pdb.split("\n"))
    for name, text in [("a.pdb", pdb), ("a.ent", bare), ("a.cif", cif), ("a.pqr", pdb)]:
        for content in (
            text,
            text.lower().replace("\n", "\r"),
            text.replace("\n", "  \r\n\r\n  ").encode("utf-16"),
            gzip.compress(text.rstrip().encode("utf-8-sig")),
        ):
            assert_same(read(name, content), truth)
    assert_same(read("a.cif", cif.replace(" ", " \t")), truth)


@pytest.mark.parametrize(
    "text",
    [
        atom(residue="BALA") + atom(9, residue="CALA") + atom(3.4, name=" CB "),
        PAIR + atom(9, element="", name=" OH2", residue=" TIP3").replace("A   1", "W   2"),
        PAIR.replace("           C\n", "      1ABC 123\n"),
        f"MODEL        1\n{PAIR}ENDMDL\nEND\n",
        "TITLE     1.5 Å\0\n" + PAIR,
    ],
    ids=["locations", "a simulation's water", "an old label", "one model", "a NUL"],
)
def test_two_carbons(read, text):
    assert_same(read("a.pdb", text), js.Balls(*CARBONS))


def test_an_ion_with_no_element_is_known_by_its_name(read):
    zinc = read("a.pdb", atom(element="", name="ZN  ", residue="  ZN"))
    np.testing.assert_allclose(zinc.bounds()[1], 1.39)


def test_symmetry_copies_are_skipped_aloud(read):
    form = "MTRIX{n}   1{:10.6f}{:10.6f}{:10.6f}        9.00000"
    with pytest.warns(UserWarning, match="symmetry copies"):
        assert_same(read("a.pdb", table(np.eye(3), form) + PAIR), js.Balls(*CARBONS))


@pytest.mark.parametrize(
    ("y", "tail"),
    [
        (0, " 0.00  1.00      PROT C"),
        (0, "-0.25  1.00      P1  "),
        (0, "1.000 1.000"),
        (1000.5, "0.0000 1.0000"),
        (-100.5, "0.0000 1.0000"),
    ],
)
def test_pqr_in_the_columns_of_pdb(read, y, tail):
    text = "".join(atom(x, y, element="", tail=tail) for x in (0, 2))
    assert_same(read("a.pqr", text), js.Balls([[0, y, 0], [2, y, 0]], [1, 1]))


@pytest.mark.parametrize(("tail", "radius"), [(" 1.00  3.00", 3), (" 0.00 25.00", 25)])
def test_an_ion_and_a_large_bead_are_pqr(read, tail, radius):
    np.testing.assert_allclose(
        read("a.pqr", atom(element="", tail=tail)).bounds()[1], radius
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pqr", 2 * atom(element=""), "end its name with .pdb"),
        ("a.pqr", 2 * atom(tail=" 1.00  2.00"), "end its name with .pdb"),
        ("a.pqr", 2 * atom(tail=" 0.00 25.00"), "end its name with .pdb"),
        ("a.pqr", " ".join(atom().split()), "line 1.*columns 31 to 54"),
        ("a.pqr", mmcif([("C", "ALA", 0, 0, 0, 1)]), "line 1.*no PDB or PQR record"),
        ("a.bod", PAIR, "a PDB file's atoms"),
        ("a.txt", PAIR, "line 1"),
        ("a.pdb", atom(element="XX"), "no known element"),
        ("a.pdb", atom(element="", name="CA  "), "line 1.*element is in doubt"),
        ("a.pdb", atom(element="", name=" SOD", residue=" SOD"), "element is in doubt"),
        ("a.pdb", PAIR.replace("3.400", "3,400"), "line 2.*columns 31 to 54"),
        ("a.pdb", PAIR.replace("ATOM", "ATON", 1), "line 1.*no PDB or PQR record"),
        ("a.pdb", f"MODEL 1\n{PAIR}ENDMDL\nMODEL 2\n{PAIR}", "line 5.*second model"),
        ("a.pdb", f"{PAIR}END\n{PAIR}", "line 4.*second model"),
        ("a.pdb", atom(element="O", residue=" HOH"), "only waters"),
        ("a.pdb", "", "no shape"),
        ("a.cif", mmcif([("C", "ALA", 0, 0, 0, x) for x in (1, 2)]), "2 models"),
        ("a.cif", mmcif([("C", "ALA", 0, "1,5", 0, 1)]), "no position"),
        ("a.cif", mmcif([("C", "ALA", 0, "", 0, 1)]), "cannot be read"),
        ("a.cif", "data_salt\n_cell_length_a 5.6\n", "no shape"),
    ],
    ids=lambda x: x if len(x) < 25 else "",
)
def test_a_bad_molecule_gets_its_cause(read, name, text, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(name, text)
