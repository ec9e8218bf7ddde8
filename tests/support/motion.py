"""Processes with a drift, moving obstacles or a flow that varies in time."""

import math

import jax.numpy as jnp

import jaxsausage as js

SWAYING = js.TaylorGreen().oscillating([1, 0, 0], 1)


def swaying_cells(x, t):
    a, b = x[0] + jnp.sin(t), x[1]
    return [-jnp.sin(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), 0]


def pulsing_shear(frequency, amplitude=1.0):
    def fn(x, t):
        return [jnp.sin(x[1]) * jnp.cos(frequency * t), 0, 0]

    return js.UnsteadyFlow(fn, time_period=math.tau / frequency, amplitude=amplitude)


def in_still_fluid(name, speed, epsilon=1.0):
    """Along a direction that is none of the lattice's."""
    velocity = speed * jnp.array([2.0, -3, 6]) / 7
    return js.Diffusion(js.Still(), epsilon, **{name: velocity})
