import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing
import jax
import jaxsausage as js

def build(_): return float(js.capacity(js.Ball()))
def run(_): return js.growth_rate(process, ball, key=0)
def call(_): return process.flow([1, 2, 3])
def given(shape): return js.capacity(shape)
def idle(_): return 1.0

def in_child(fn, argument=None):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(round(pool.apply_async(fn, [argument]).get(60), 2))
        except RuntimeError as error:
            print("spawn" in str(error))

in_child(build)
jax.numpy.ones(2)
in_child(build)
process, ball = js.Diffusion(js.TaylorGreen(), 0.25), js.Ball()
for fn in build, run, call, idle:
    in_child(fn)
jax.clear_caches()
in_child(given, ball)
print(round(build(None), 2))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_a_child_that_was_forked_after_jax_started_says_to_spawn():
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], text=True, timeout=300
    )
    assert printed.split() == ["6.28", *["True"] * 4, "1.0", "True", "6.28"]
