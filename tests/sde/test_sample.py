import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsausage as js
from jaxsausage._sde import sample

from ..support.assertions import assert_agrees, mean_of

CELLS = js.Diffusion(js.TaylorGreen(), 0.25)
SHORT = {"horizon": 1, "dt": 0.01}


@pytest.mark.parametrize(
    "solver", [js.Splitting(), diffrax.Euler(), diffrax.Heun()], ids=str
)
def test_the_tuned_loop_is_the_solver_of_a_plain_diffeqsolve(solver):
    options = {"key": 3, "start": [1, 2, 3], "solver": solver, **SHORT}
    ours = js.sample_paths(CELLS, **options)
    brownian = js.sample_paths(js.Diffusion(js.TaylorGreen(0), 1), **options)
    terms = js.sde_terms(CELLS, diffrax.LinearInterpolation(brownian.ts, brownian.xs[0]))
    theirs = diffrax.diffeqsolve(
        terms, solver, 0, 1, 0.01, ours.xs[0, 0], saveat=diffrax.SaveAt(ts=ours.ts)
    )
    np.testing.assert_allclose(ours.xs[0], theirs.ys, atol=2e-5)


@pytest.mark.parametrize("solver", [diffrax.ShARK(), diffrax.ItoMilstein()], ids=str)
def test_other_solvers_meet_the_shears_exact_variance(solver):
    process, t, paths = js.Diffusion(js.Shear(2.0), 1.0), 4.0, 20_000
    xs = js.sample_paths(
        process, key=0, horizon=t, dt=1 / 16, paths=paths, solver=solver
    ).xs
    squares = np.asarray(xs[:, -1, 0] - xs[:, 0, 0]) ** 2
    exact = t + 8 * (t - 2 * (1 - np.exp(-t / 2)))
    assert abs(squares.mean() - exact) < 3 * squares.std() / paths**0.5


def test_a_full_covariance_and_a_uniform_start():
    covariance, paths = np.array([[2, 0.9, 0], [0.9, 1, -0.2], [0, -0.2, 0.3]]), 20_000
    process = js.Diffusion(js.Still(), covariance=covariance)
    xs = np.asarray(js.sample_paths(process, key=1, paths=paths, **SHORT).xs)
    error = np.sqrt((np.outer(*[np.diag(covariance)] * 2) + covariance**2) / paths)
    assert np.all(np.abs(np.cov((xs[:, -1] - xs[:, 0]).T) - covariance) < 4 * error)
    assert stats.kstest(xs[:, 0].ravel() / (2 * np.pi), "uniform").pvalue > 1e-3


def test_a_path_depends_on_its_key_and_index_alone():
    few = js.sample_paths(CELLS, key=jax.random.key(5), paths=3, **SHORT)
    many = js.sample_paths(CELLS, key=jax.random.PRNGKey(5), paths=300, horizon=2, dt=0.01)
    assert few.xs.shape == (3, 101, 3)
    np.testing.assert_allclose(few.ts, np.arange(101) / 100, atol=1e-7)
    np.testing.assert_allclose(few.xs, many.xs[:3, :101], atol=1e-5)
    np.testing.assert_array_equal(
        few.xs, js.sample_paths(CELLS, key=5, paths=3, **SHORT).xs
    )


def test_a_step_that_does_not_divide_the_horizon_is_shortened():
    np.testing.assert_allclose(js.sample_paths(CELLS, key=0, horizon=1, dt=0.3).ts[1], 0.25)


def test_a_drift_below_the_positions_rounding_is_not_lost():
    process = js.Diffusion(js.Shear(1e-3), 1e-9)
    xs = js.sample_paths(process, key=0, horizon=10, dt=1e-4, start=[3, np.pi / 2, 0]).xs
    assert xs[0, -1, 0] - 3 == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("solver", [js.Splitting(), diffrax.Heun()], ids=str)
def test_jit_vmap_and_both_modes_of_autodiff(solver):
    def end(amplitude):
        process = js.Diffusion(js.Shear(amplitude), 1e-6)
        options = {"key": 0, "start": [0, 1, 0], "solver": solver, **SHORT}
        return js.sample_paths(process, **options).xs[0, -1, 0]

    np.testing.assert_allclose(jax.jvp(end, (1.0,), (1.0,))[1], np.sin(1), rtol=1e-4)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(values, np.sin(1) * np.array([1, 3]), rtol=1e-4)
    np.testing.assert_allclose(slopes, np.sin(1), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0}, "dt = 0 is not positive"),
        ({"horizon": np.inf}, "horizon = inf is not finite"),
        ({"paths": 0}, "paths = 0"),
        ({"start": [0, 0]}, r"start has shape \(2,\)"),
        ({"solver": diffrax.Tsit5()}, "Tsit5 is no fixed-step SDE solver"),
        ({"horizon": 1e6, "dt": 1e-6}, r"1.2e\+13 bytes, beyond max_bytes"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        js.sample_paths(CELLS, key=0, **SHORT | change)


def test_a_value_that_skipped_the_checks_fails_loudly():
    broken = eqx.tree_at(lambda p: p.epsilon, CELLS, jnp.asarray(-1, float))
    with pytest.raises(ValueError, match="must be positive"):
        js.sample_paths(broken, key=0, paths=3, **SHORT)
    paths = js.sample_paths(broken, key=0, paths=3, throw=False, **SHORT)
    assert paths.status == js.Status.invalid_input
    assert np.isnan(paths.xs).all()


SWAYING = js.Diffusion(js.Shear(1.0).oscillating([0, 2, 0], 1.3), 0.2)


def test_a_longer_horizon_keeps_the_paths_only_if_the_step_divides_both():
    def at_one(**stored):
        found = js.sample_paths(CELLS, key=0, dt=0.03, paths=4, **stored)
        return found.xs[:, np.argmin(abs(found.ts - 1))]

    np.testing.assert_array_equal(at_one(times=[1]), at_one(times=[1, 2]))
    np.testing.assert_allclose(at_one(times=[1, 2]), at_one(horizon=1), atol=1e-6)
    assert abs(at_one(horizon=2) - at_one(horizon=1)).max() > 1e-3


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_given_times_are_points_of_the_whole_paths(wrap):
    steps = np.array([300, 0, 64, 65, 7, 7, 128, 1])  # In any order, and repeated.
    options = {"dt": 0.01, "paths": 5}
    whole = js.sample_paths(SWAYING, key=2, horizon=3, **options)
    times = np.float32(steps / 100)
    some = wrap(lambda key: js.sample_paths(SWAYING, key=key, times=times, **options))(2)
    np.testing.assert_array_equal(some.ts, times)
    np.testing.assert_allclose(some.xs, whole.xs[:, steps], atol=2e-6)
    np.testing.assert_allclose(some.t0, whole.t0, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_any_times_lie_on_the_exact_curve_in_any_pieces(seed, monkeypatch):
    """With no noise, x′ = sin(y + 2 sin 1.3 t) is one integral."""
    random = np.random.default_rng(seed)
    times = random.permutation(np.r_[0, 10 ** random.uniform(-4, 1.3, 12), 2, 2.5, 3])
    process = eqx.tree_at(lambda p: p.epsilon, SWAYING, jnp.asarray(1e-9))
    t0, options = np.array([0.0, -1.7, 40.0]), {"dt": 0.01, "paths": 3, "start": [0, 1, 0]}
    xs = js.sample_paths(process, key=0, times=times, t0=t0, **options).xs

    def exact(t0, t):
        return integrate.quad(lambda s: np.sin(1 + 2 * np.sin(1.3 * s)), t0, t0 + t)[0]

    np.testing.assert_allclose(
        xs[..., 0], np.vectorize(exact)(t0[:, None], times), atol=1e-4
    )
    monkeypatch.setattr(sample, "_MOST_BLOCKS", 3)
    pieces = js.sample_paths(process, key=0, times=times, t0=t0, **options).xs
    np.testing.assert_allclose(pieces, xs, atol=1e-6)


def test_only_the_start_may_be_stored():
    found = js.sample_paths(CELLS, key=0, times=0, dt=0.1, paths=2, start=[1, 2, 3])
    np.testing.assert_array_equal(found.xs, [[[1, 2, 3]]] * 2)


def test_200_continued_pieces_have_the_variance_of_one_long_path():
    options = {"dt": 0.05, "paths": 2000}
    whole = js.sample_paths(SWAYING, key=0, times=[0, 20], **options).xs[..., 0]

    def continued(keeps_clock):
        piece = first = js.sample_paths(SWAYING, key=1, times=[0], **options)
        for key in range(2, 202):
            t0 = piece.t0 + piece.ts[-1] if keeps_clock else None
            on = {"start": piece.xs[:, -1], "t0": t0}
            piece = js.sample_paths(SWAYING, key=key, times=[0.1], **on, **options)
        return mean_of((piece.xs - first.xs)[:, 0, 0] ** 2)

    truth = mean_of((whole[:, 1] - whole[:, 0]) ** 2)
    assert_agrees(continued(True), *truth, rtol=0.04)
    assert continued(False).value > 3 * truth.value  # A restarted clock is far off.


def test_the_clock_of_each_path():
    period, options = 2 * np.pi / 1.3, {"key": 0, "times": [1.0], "dt": 0.1, "paths": 500}
    random = js.sample_paths(SWAYING, **options)
    assert stats.kstest(random.t0 / period, "uniform").pvalue > 1e-3
    # The reported clocks give the same paths again, also many periods later.
    late = np.float64(random.t0) + 1e6 / np.float64(SWAYING.flow.turn_rate)
    np.testing.assert_allclose(
        js.sample_paths(SWAYING, t0=late, **options).xs, random.xs, atol=1e-5
    )
    assert not js.sample_paths(SWAYING, start=[0, 0, 0], **options).t0.any()
    np.testing.assert_array_equal(js.sample_paths(CELLS, t0=3, **options).t0, [3] * 500)
    frozen = js.Diffusion(js.Shear().oscillating([0, 2, 0], 0), 0.2)
    again = js.sample_paths(frozen, t0=js.sample_paths(frozen, **options).t0, **options)
    np.testing.assert_array_equal(again.xs, js.sample_paths(frozen, **options).xs)


def test_reverse_mode_at_given_times_and_in_the_clock():
    process = eqx.tree_at(lambda p: p.epsilon, SWAYING, jnp.asarray(1e-9))

    def end(t0):
        options = {"key": 0, "dt": 0.01, "start": [0, 1, 0]}
        return js.sample_paths(process, times=[0.333, 2], t0=t0, **options).xs[0, 1, 0]

    speed = np.sin(1 + 2 * np.sin(1.3 * np.array([0.5, 2.5])))
    assert jax.jit(jax.grad(end))(0.5) == pytest.approx(speed[1] - speed[0], abs=2e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 1}, "either horizon"),
        ({"times": None}, "either horizon"),
        ({"times": [1, -1]}, "times ≥ 0"),
        ({"t0": [0, 1]}, r"t0 has shape \(2,\).*\(3,\)"),
        ({"t0": np.nan}, "t0 = nan is not finite"),
        ({"t0": np.float32(1e7)}, "t0 = .* too far from the origin"),
        ({"times": [1e9]}, "beyond 2³² steps"),
    ],
)
def test_bad_times(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.sample_paths(SWAYING, key=0, **{"times": [1], "dt": 0.1, "paths": 3} | change)
