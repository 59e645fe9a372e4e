"""Each peer as its manual advises: compiled once, batched where it can be, and warm.

A peer takes a problem and a tolerance, and returns a function from parameter columns to series.
"""

import warnings
from types import SimpleNamespace

import numpy as np


def _run_by_run(problem, solve_one):
    def solve(values):
        rows = zip(*(column.tolist() for column in values.values()), strict=True)
        return np.array([solve_one(problem.defaults | dict(zip(values, row, strict=True))) for row in rows])

    return solve


def solve_ivp(problem, tolerance):
    import math

    from scipy import integrate

    def solve_one(values):
        p = SimpleNamespace(**values)
        solution = integrate.solve_ivp(
            lambda t, y: problem.slopes(y.tolist(), p, math),
            (0, problem.times[-1]),
            problem.start(p, math),
            "LSODA",
            problem.times,
            rtol=tolerance,
            atol=tolerance * problem.smallest,
        )
        return problem.observe(solution.y, p)

    return _run_by_run(problem, solve_one)


def heyoka(problem, tolerance):
    import heyoka as hy

    width = 2 * hy.recommended_simd_size()
    symbols = SimpleNamespace(**problem.defaults | {name: hy.par[k] for k, name in enumerate(problem.ranges)})
    size = len(problem.start(SimpleNamespace(**problem.defaults), np))
    states = hy.make_vars(*(f"y{k}" for k in range(size)))
    system = list(zip(states, problem.slopes(states, symbols, hy), strict=True))
    integrator = hy.taylor_adaptive_batch(system, np.ones((size, width)), tol=tolerance, fast_math=True)
    grid = np.repeat(problem.times[:, None], width, axis=1)

    def solve(values):
        columns, series = np.array([values[name] for name in problem.ranges]), []
        for first in range(0, columns.shape[1], width):
            p = SimpleNamespace(**problem.defaults | {k: v[first : first + width] for k, v in values.items()})
            integrator.set_time(0.0)
            integrator.pars[:] = columns[:, first : first + width]
            for row, value in zip(integrator.state, problem.start(p, np), strict=True):
                row[:] = value
            series.append(problem.observe(integrator.propagate_grid(grid)[-1].transpose(1, 0, 2), p).T)
        return np.concatenate(series)

    return solve


def diffrax(problem, tolerance):
    import diffrax as dx
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def solve_one(values):
        p = SimpleNamespace(**problem.defaults | values)
        solution = dx.diffeqsolve(
            dx.ODETerm(lambda t, y, _: jnp.stack(problem.slopes(list(y), p, jnp))),
            dx.Tsit5(),
            0.0,
            problem.times[-1],
            None,
            jnp.array(problem.start(p, jnp)),
            saveat=dx.SaveAt(ts=problem.times, fn=lambda t, y, _: problem.observe(list(y), p, jnp)),
            stepsize_controller=dx.PIDController(rtol=tolerance, atol=tolerance * problem.smallest),
            adjoint=dx.ForwardMode(),
            throw=False,
        )
        return solution.ys

    compiled = jax.jit(jax.vmap(solve_one))
    return lambda values: np.asarray(compiled(values))


def jitcdde(problem, tolerance):
    import jitcdde as jd
    import reference_models
    import symengine as se

    if not hasattr(problem, "compiled"):
        symbols = {name: se.Symbol(f"p_{name}") for name in problem.ranges}
        p, y = SimpleNamespace(**problem.defaults | symbols), [jd.y(k) for k in range(7)]
        slopes = reference_models.chan_slopes(y, jd.y(6, jd.t - p.tau), p, p.c, False, se.exp, se.Min, se.Max)
        longest = problem.ranges["tau"][1]
        problem.compiled = jd.jitcdde(
            slopes, control_pars=list(symbols.values()), max_delay=longest, verbose=False
        )
        problem.compiled.compile_C(simplify=False, do_cse=True)
    equation = problem.compiled

    def solve_one(values):
        equation.purge_past()
        equation.constant_past(reference_models.chan_start(SimpleNamespace(**values)))
        equation.set_parameters([values[name] for name in problem.ranges])
        equation.set_integration_parameters(rtol=tolerance, atol=tolerance * problem.smallest, first_step=0.1)
        equation.adjust_diff()
        with warnings.catch_warnings(action="ignore"):  # It warns when a step spans several output times.
            return [equation.integrate(t)[6] for t in problem.times]

    return _run_by_run(problem, solve_one)


def pycaputo(problem, step):
    import reference_models

    return _run_by_run(problem, lambda values: reference_models.verma(values, problem.times, step)["I"])
