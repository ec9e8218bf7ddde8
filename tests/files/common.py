"""Helpers that the tests of the readers share."""

import equinox as eqx
import numpy as np

import jaxsausage as js

from ..support.shapes import distances, scatter


def table(rows, form):
    return "".join(form.format(*row, n=n) + "\n" for n, row in enumerate(rows, 1))


def ddscat(rows, vectors="1 1 1 = lattice spacings (d_x,d_y,d_z)/d\n0.5 0.5 0.5 = x0\n"):
    head = f" >TARREC 3 = AX\n {len(rows)} = NAT\n1 0 0 = A_1\n0 1 0 = A_2\n{vectors}"
    return head + "  JA  IX  IY  IZ ICOMP(x,y,z)\n" + table(rows, "{n:7}{:4}{:4}{:4} 1 1 1")


def assert_same(found, truth):
    if isinstance(truth, js.Mesh):
        points = scatter(100, spread=0.7)
        np.testing.assert_allclose(
            distances(found, points), distances(truth, points), atol=1e-6
        )
    else:
        assert eqx.tree_equal(found, truth)
