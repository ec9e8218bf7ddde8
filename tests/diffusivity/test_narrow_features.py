"""Kicks, switches and jets, which pass between the points of a coarse grid."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import jv

import jaxsausage as js

from ..support.assertions import assert_agrees

slow = pytest.mark.slow


def assert_honest(estimate, truth, rtol):
    """The diagonal's first entries are within their errors, and those within `rtol`."""
    truth = np.atleast_1d(truth)
    value, error = (np.diag(x)[: len(truth)] for x in (estimate.value, estimate.error))
    assert np.all(
        abs(value - truth) <= error + 1e-11 * truth
    )  # The truth has no more digits.
    assert np.all(error <= rtol * truth)


def timed_shear(profile, amplitude=1.0):
    def fn(x, t):
        return [profile(t % 1, jnp) * jnp.sin(x[1]), 0]

    return js.UnsteadyFlow(fn, time_period=1, dim=2, amplitude=amplitude)


def timed_shear_diffusivity(profile, kappa, drift=0.0):
    """Each harmonic c of the profile adds |c|² κ/(κ² + (ω + drift)²) to 2κ."""
    size = 2_000_000  # Every jump of the profiles here falls between two of these instants.
    c = np.fft.fft(profile((np.arange(size) + 0.5) / size, np), norm="forward")
    rates = math.tau * np.fft.fftfreq(size, 1 / size) + drift
    return 2 * kappa + np.sum(abs(c) ** 2 * kappa / (kappa**2 + rates**2))


def kick(t, xp):
    return xp.where(abs(t - 0.3) < 0.005, 100.5, 0.5)


PROFILES = {
    "kick": kick,
    "pulse": lambda t, xp: 0.5 + 100 * xp.exp(-(((t - 0.7) / 0.004) ** 2)),
    "square wave": lambda t, xp: 9 * xp.sign(xp.sin(math.tau * t)),
    "sawtooth": lambda t, xp: 20 * t - 10,
    "corner": lambda t, xp: abs(xp.sin(math.pi * (t - 0.123))),
    "two kicks": lambda t, xp: xp.select(
        [t < 0.002, abs(t - 0.41) < 0.01], [300.0, -50.0], 0.0
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "kick" else pytest.param(x, marks=slow) for x in PROFILES]
)
def test_a_shear_with_any_profile_in_time(name):
    flow = timed_shear(PROFILES[name])
    for drift in (0, 2.5):
        process = js.Diffusion(flow, kappa=0.125, drift=[0, drift])
        truth = timed_shear_diffusivity(PROFILES[name], 0.125, drift)
        assert_honest(js.effective_diffusivity(process, rtol=2e-4), truth, 2e-4)


@slow
@pytest.mark.parametrize("name", PROFILES)
def test_the_same_to_nine_digits(name, x64):
    found = js.effective_diffusivity(js.Diffusion(timed_shear(PROFILES[name]), kappa=0.125))
    assert_honest(found, timed_shear_diffusivity(PROFILES[name], 0.125), 1e-9)


def blinking(duty):
    def fn(x, t):
        is_first = t % 2 < 2 * duty
        return [
            jnp.where(is_first, jnp.sin(x[1]), 0),
            jnp.where(is_first, 0, jnp.sin(x[0])),
        ]

    return js.UnsteadyFlow(fn, time_period=2, dim=2)


def blinking_diffusivity(duty, kappa, top):
    """Return ā₁₁ and ā₂₂ from the exact exponentials of two Fourier–Galerkin matrices."""
    k = np.arange(-top, top + 1)
    sine = (np.eye(len(k), k=-1) - np.eye(len(k), k=1)) / 2j
    slope, size = np.diag(1j * k), len(k) ** 2
    damping = -kappa * np.diag(np.add.outer(k**2, k**2).ravel() + 0.0)
    damping[size // 2, size // 2] = -1  # The mean is never forced.
    advections = np.kron(slope, sine), np.kron(sine, slope)
    speeds = np.kron(k == 0, sine[top].conj()), np.kron(sine[top].conj(), k == 0)
    entries = []
    for axis, speed in enumerate(speeds):
        # The state is χ, the number 1, and the integral of ⟨v χ⟩ over time.
        cycle = np.eye(size + 2)
        for part, time in enumerate([2 * duty, 2 - 2 * duty]):
            generator = np.zeros((size + 2, size + 2), complex)
            generator[:size, :size] = damping + advections[part]
            if part == axis:
                generator[:size, size], generator[-1, :size] = speed, speed.conj()
            cycle = expm(time * generator) @ cycle
        chi = np.linalg.solve(np.eye(size) - cycle[:size, :size], cycle[:size, size])
        entries.append(2 * kappa + (cycle[-1, :size] @ chi + cycle[-1, size]).real)
    return entries


def test_the_blinking_sine_flow():
    found = js.effective_diffusivity(js.Diffusion(blinking(0.5), 0.25))
    assert_honest(found, [0.37718536] * 2, 3e-5)


@slow
@pytest.mark.parametrize(("duty", "epsilon"), [(0.5, 0.25), (0.07, 0.4)])
def test_blinking_agrees_with_matrix_exponentials(duty, epsilon):
    found = js.effective_diffusivity(js.Diffusion(blinking(duty), epsilon))
    assert_honest(found, blinking_diffusivity(duty, epsilon**2 / 2, 12), 3e-5)


@slow
def test_three_patterns_in_a_drift_agree_with_paths():
    def fn(x, t):
        first, last = t % 6 < 1.3, t % 6 > 4.1
        speeds = 2 * jnp.sin(x[1]), jnp.sin(x[2] + 1), 2 * jnp.cos(x[0])
        return jnp.where(jnp.array([first, ~(first | last), last]), jnp.array(speeds), 0)

    process = js.Diffusion(js.UnsteadyFlow(fn, time_period=6), 1, drift=[0.3, 0.1, 0])
    solved = js.effective_diffusivity(process, rtol=1e-3)
    sampled = js.effective_diffusivity(process, method="monte-carlo", key=0)
    assert_agrees(sampled[[0, 1, 2], [0, 1, 2]], np.diag(solved.value), atol=0.02)


@slow
def test_a_kick_under_jit_and_its_derivative():
    def solve(amplitude, resolution=None):
        process = js.Diffusion(timed_shear(kick, amplitude), kappa=0.125)
        return js.effective_diffusivity(process, resolution=resolution, throw=False)

    truth, compiled = timed_shear_diffusivity(kick, 0.125), jax.jit(solve, static_argnums=1)
    assert_honest(compiled(1.0, solve(1.0).settings["resolution"]), truth, 1e-4)
    assert compiled(1.0, 8).status == js.Status.not_converged
    slope = jax.grad(lambda amplitude: solve(amplitude).value[0, 0])(1.0)
    assert_allclose(slope, 2 * (truth - 0.25), rtol=1e-4)


@slow
def test_a_derivative_warns_only_if_it_moves_a_switch(recwarn):
    def entry(height, duty):
        flow = timed_shear(lambda t, xp: xp.where(t < duty, height, 0.0))
        return js.effective_diffusivity(js.Diffusion(flow, kappa=0.5)).value[0, 0]

    gain = timed_shear_diffusivity(lambda t, xp: xp.where(t < 0.3, 1.0, 0.0), 0.5) - 1
    assert_allclose(jax.grad(entry)(2.0, 0.3), 4 * gain, rtol=1e-4)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="phases at which the flow jumps"):
        jax.grad(entry, 1)(2.0, 0.3)


def jets(y, xp, width=0.01):
    first, second = (xp.exp(-(((y % math.tau - c) / width) ** 2)) for c in (1.1, 4))
    return xp.sin(y) + 30 * (first - second)


def slots(y, xp):
    first, second = (xp.where(abs(y % math.tau - c) < 0.01, 1.0, 0.0) for c in (1.1, 4))
    return xp.sin(y) + 30 * (first - second)


def steady_shear(profile):
    return js.CustomFlow(lambda x: [profile(x[1], jnp), 0], dim=2)


def steady_shear_diffusivity(profile, kappa, sway=0.0, frequency=0.0):
    """A sway spreads the mode k over the harmonics n, with weights Jₙ(k · sway)²."""
    c = np.fft.rfft(
        profile((np.arange(2**21) + 0.5) / 2**21 * math.tau, np), norm="forward"
    )
    k, n = np.ogrid[1:201, -60:61] if sway else np.ogrid[1:20_000, :1]
    rates = kappa * k**2
    terms = abs(c[k] * jv(n, k * sway)) ** 2 * rates / (rates**2 + (n * frequency) ** 2)
    return 2 * kappa + 4 * terms.sum()


def test_narrow_jets():
    process = js.Diffusion(steady_shear(jets), kappa=0.125)
    assert_honest(
        js.effective_diffusivity(process), steady_shear_diffusivity(jets, 0.125), 3e-5
    )
    coarse = js.effective_diffusivity(process, resolution=32, throw=False)
    assert coarse.status == js.Status.not_converged
    with pytest.raises(ValueError, match=r"narrow feature along axis 1.*raise max_points"):
        js.effective_diffusivity(process, max_points=100)


def test_jets_with_sharp_edges_end_short_of_rtol():
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        found = js.effective_diffusivity(js.Diffusion(steady_shear(slots), kappa=0.125))
    assert_honest(found, steady_shear_diffusivity(slots, 0.125), 0.01)


def test_jets_in_fine_samples():
    samples = np.zeros((1, 4096, 2))
    samples[0, :, 0] = jets(np.arange(4096) / 4096 * math.tau, np)
    found = js.effective_diffusivity(js.Diffusion(js.GridFlow(samples), kappa=0.125))
    assert_honest(found, steady_shear_diffusivity(jets, 0.125), 1e-3)


@slow
def test_jets_that_sway():
    def wider(y, xp):
        return jets(y, xp, 0.04)

    flow = steady_shear(wider).oscillating([0, 0.2], 3)
    truth = steady_shear_diffusivity(wider, 0.125, 0.2, 3)
    assert_honest(js.effective_diffusivity(js.Diffusion(flow, kappa=0.125)), truth, 3e-5)


@slow
def test_a_jet_that_travels_depends_on_one_axis():
    flow = js.UnsteadyFlow(lambda x, t: [jets(x[1] - t, jnp, 0.02), 0, 0])
    assert flow.axes == (1,)
    steady = steady_shear(lambda y, xp: jets(y, xp, 0.02))
    truth = js.effective_diffusivity(js.Diffusion(steady, 0.5, drift=[0, -1])).value[0, 0]
    assert_honest(js.effective_diffusivity(js.Diffusion(flow, 0.5), rtol=1e-3), truth, 1e-3)


class ObliqueJets(js.AbstractFlow):
    amplitude: jax.Array
    period: jax.Array

    def velocity(self, x):
        speed = jets(math.tau * (x / self.period).sum(), jnp, 0.05)
        return self.amplitude * speed * jnp.array([1.0, -1])


@slow
def test_oblique_jets_of_a_subclass():
    process = js.Diffusion(ObliqueJets(1.0, [math.tau] * 2), kappa=2)
    gain = steady_shear_diffusivity(lambda y, xp: jets(y, xp, 0.05), 4) - 8
    assert_honest(js.effective_diffusivity(process, rtol=1e-3), [4 + gain] * 2, 1e-3)


@slow
def test_a_static_grid_that_misses_a_jet_says_so():
    def solve(kappa, resolution):
        process = js.Diffusion(steady_shear(jets), kappa=kappa)
        return js.effective_diffusivity(process, resolution=resolution, throw=False)

    compiled = jax.jit(solve, static_argnums=1)
    assert compiled(0.125, 32).status == js.Status.not_converged
    assert_honest(compiled(0.125, 1536), steady_shear_diffusivity(jets, 0.125), 3e-5)
