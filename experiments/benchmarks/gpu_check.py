"""Compiles the main kernels for an A100, with no GPU, and counts what they would launch.

A GPU launches each kernel of a loop's body anew in every turn, and waits for the host in
each turn of a loop whose length is unknown. A path's steps are sequential, so these counts
bound the speed of a run that does not fill the device. Nothing is timed.

It needs JAX's CUDA plugin and `ptxas`, which `make gpu-check` installs. It fails if γ of a
ball launches more than one kernel for each step.
"""

import re
import sys
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import jaxsausage as js
from jaxsausage._core import platforms
from jaxsausage._sde.stepper import BLOCK

from ..common import parser
from .cases import taylor_green
from .run import show

# NVIDIA's figures for the A100 with 80 GB, in the form of XLA's GpuTargetConfigProto.
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 79 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}
NO_KERNEL = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
}


class Loop(NamedTuple):
    """A computation: its turns if they are known, its own kernels, and those it runs."""

    name: str
    turns: int | None
    kernels: int
    inner: list["Loop"]

    @property
    def launches(self):
        """The kernels of one turn, if each loop of unknown length inside takes one too."""
        return self.kernels + sum((x.turns or 1) * x.launches for x in self.inner)

    @property
    def waits(self):
        """The loops of unknown length inside."""
        return sum((x.turns is None) + x.waits for x in self.inner)

    def every(self):
        yield self
        for loop in self.inner:
            yield from loop.every()

    def lines(self, depth=0):
        yield f"{'  ' * depth}{self.turns or '?'} × {self.kernels} kernels  {self.name}"
        for loop in self.inner:
            yield from loop.lines(depth + 1)


def loops(program):
    """The tree of loops in the text of an optimised HLO module."""
    found = re.findall(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)+)\}", program, re.M)
    bodies = {name: body.splitlines() for _, name, body in found}

    def loop(body, name, turns):
        kernels, inner = 0, []
        for line in bodies[body]:
            operation = re.search(r"[\])}] ([a-z][\w-]*)\(", line)[1]
            scope = "".join(re.findall(r'op_name="([^"]*)"', line))
            scope = "".join(re.findall(r"jaxsausage\.(\w+)/while$", scope))
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                called = re.search(r"body=%([\w.\-]+)", line)[1]
                inner.append(loop(called, scope, known and int(known[1])))
            elif operation in ("call", "conditional"):
                names = re.findall(r"%([\w.\-]+)", line.partition(f" {operation}(")[2])
                inner += [loop(x, "", 1) for x in names if x in bodies]
            else:
                kernels += operation not in NO_KERNEL
        return Loop(name, turns, kernels, inner)

    return loop(next(name for is_entry, name, _ in found if is_entry), "", 1)


def compiled_for_a_gpu(fn, *args):
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" '
    target += "dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x1"
    )
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    forms = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in args]
    with platforms.target("gpu"):
        return jax.jit(fn).lower(*forms).compile().as_text()


def programs():
    """Each program, and an argument of the right form."""
    one = np.ones((), np.float32)

    def rate(shape):
        plan = js.plan(taylor_green(), shape(1.0))
        return lambda x: (
            js.growth_rate(taylor_green(), shape(x), key=0, plan=plan, throw=False).value
        )

    def volume(points):
        return js.sausage_volume(points, js.Ball(), key=0, throw=False).value

    return {
        "γ of a ball": lambda: (rate(js.Ball), one),
        "γ of 64 balls": lambda: (jax.vmap(rate(js.Ball)), np.ones(64, np.float32)),
        "γ of a needle": lambda: (rate(lambda x: js.Cylinder(x / 50, 2)), one),
        "∂γ/∂r of a ball": lambda: (jax.grad(rate(js.Ball)), one),
        "the paper's volume": lambda: (volume, np.ones((10**6, 3), np.float32)),
    }


def main(argv=None):
    options = parser(__doc__)
    options.add_argument(
        "--only", default="", help="compile the rows whose name holds this"
    )
    args = options.parse_args(argv)
    jax.config.update("jax_platforms", "cpu")
    rows = []
    for name, build in programs().items():
        if args.only not in name:
            continue
        tree = loops(compiled_for_a_gpu(*build()))
        print(f"\n{name}", *tree.lines(), sep="\n", flush=True)
        blocks = [x for x in tree.every() if x.name == "blocks"]
        for loop in blocks or [tree]:
            row = {
                "Program": name,
                "Part": "a block of 64 steps" if blocks else "the whole",
            }
            row |= {"Launches": loop.launches, "Loops of unknown length": loop.waits}
            rows.append(
                row | {"For each step": f"{loop.launches / BLOCK:.2f}" * bool(blocks)}
            )
    if not rows:
        options.error(f"no row's name holds {args.only!r}: {'; '.join(programs())}")
    show(rows, args.out / "gpu_check.csv")
    if any(x["Launches"] > BLOCK for x in rows if x["Program"] == "γ of a ball"):
        sys.exit("γ of a ball launches more than one kernel for each step.")


if __name__ == "__main__":
    main()
