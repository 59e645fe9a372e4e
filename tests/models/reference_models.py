"""The four papers' equations written out again, for SciPy and pycaputo. Nothing here uses episense."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit, logit

TIGHT = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-18, "dense_output": True}


def agusto_slopes(t, y, p, closure, expit=expit):
    S, E, A, I, Q, H, _, L, odds_I = y
    new = p.beta * (1 - closure) * ((1 - expit(odds_I)) * I + p.eta_A * A + p.eta_Q * Q + p.eta_H * H) * S
    return [
        -new,
        new - p.sigma * E,
        p.q * p.sigma * E - (p.gamma_A + p.delta_A) * A,
        (1 - p.q) * p.sigma * E
        + p.nu_Q * Q
        + p.nu_H * H
        - (p.omega_Q + p.omega_H + p.gamma_I + p.delta_I) * I,
        p.omega_Q * I - (p.nu_Q + p.gamma_Q + p.delta_Q) * Q,
        p.omega_H * I - (p.nu_H + p.gamma_H + p.delta_H) * H,
        p.kappa_S * (I + Q + H - p.epsilon_S * L),
        p.alpha_S * closure - p.xi_S * L,
        p.kappa_I * (p.delta_I * I + p.delta_Q * Q + p.delta_H * H - p.epsilon_I),
    ]


def agusto(values, times):
    p, pieces = SimpleNamespace(**values), []
    seeds = np.array([p.E0, p.A0, p.I0]) / p.population
    first = solve_ivp(
        agusto_slopes, (0, p.t_close), [1 - seeds.sum(), *seeds, 0, 0, logit(p.x_S0), 0, logit(p.x_I0)],
        args=(p, 0), **TIGHT,
    )  # fmt: skip
    pieces, closed = [first], first.y[6, -1] >= 0

    def majority(t, y, *args):
        return y[6]

    while (last := pieces[-1]).t[-1] < times[-1]:
        majority.terminal, majority.direction = True, -1 if closed else 1
        span = last.t[-1], times[-1]
        pieces.append(
            solve_ivp(agusto_slopes, span, last.y[:, -1], args=(p, p.C0 * closed), events=majority, **TIGHT)
        )
        closed = not closed
    y = np.array([next(piece for piece in pieces if piece.t[-1] >= t).sol(t) for t in times]).T
    return {"I": y[3], "H": y[5], "x_S": expit(y[6]), "x_I": expit(y[8])}


def ngonghala_infections(y, p):
    Su, Sq, _, Eq, Ia, Is, Ii, _, _, x2 = y
    force = (p.beta_a * Ia + p.beta_s * (Is + p.eta_i * Ii)) / (sum(y[:8]) - p.omega_q * (Sq + Eq))
    return (1 - p.epsilon * x2) * force * Su, p.phi_q * force * Sq


def ngonghala_payoffs(y, p):
    Ia, Is, Ii = y[4:7]
    seen = p.m_a * Ia + p.m_s * Is + p.m_i * Ii
    P1, P2 = -(p.r_q + p.r_sq * p.psi_sq * seen), -(p.r_d + p.r_sd * p.psi_sd * seen)
    P3 = -(p.r_n * seen + p.r_delta * p.m_delta * (p.delta_s * Is + p.delta_i * Ii))
    return P1, P2, P3


def ngonghala_slopes(t, y, p):
    """System (7) as printed, in shares and not log-odds."""
    Su, Sq, Eu, Eq, Ia, Is, Ii, _, x1, x2 = y
    new_u, new_q = ngonghala_infections(y, p)
    P1, P2, P3 = ngonghala_payoffs(y, p)
    return [
        p.xi_q * Sq - new_u - p.xi_u * x1 * Su,
        p.xi_u * x1 * Su - new_q - p.xi_q * Sq,
        (1 - p.q) * new_u - (p.alpha_u + p.sigma_u + p.tau) * Eu,
        p.q * new_u + new_q + p.alpha_u * Eu - p.sigma_q * Eq,
        p.f * p.sigma_u * Eu - (p.gamma_a + p.tau) * Ia,
        (1 - p.f) * p.sigma_u * Eu + p.sigma_q * Eq - (p.delta_s + p.gamma_s + p.rho_s) * Is,
        p.tau * (Eu + Ia) + p.rho_s * Is - (p.delta_i + p.gamma_i) * Ii,
        p.gamma_a * Ia + p.gamma_s * Is + p.gamma_i * Ii,
        p.mu * (x1 * x2 * (P1 - P2) + x1 * (1 - x1 - x2) * (P1 - P3)),
        p.mu * (x2 * (1 - x1 - x2) * (P2 - P3) - x1 * x2 * (P1 - P2)),
    ]


def ngonghala_start(p):
    return [p.S_u0, 0, 0, 0, p.I0, p.I0, p.I0, 0, p.x1_0, p.x2_0]


def ngonghala(values, times):
    p = SimpleNamespace(**values)
    y = solve_ivp(ngonghala_slopes, (0, times[-1]), ngonghala_start(p), args=(p,), **TIGHT).sol(times)
    return {"incidence": sum(ngonghala_infections(y, p)), "I_s": y[5]}


def chan_slopes(y, news, p, costs, bipartite, exp=np.exp, least=np.minimum, most=np.maximum):
    """`y` holds a value, or an array over groups, for each class. `news` is the delayed total of I."""
    Sn, Sr, En, Er, An, Ar, I = y
    report, k_I = getattr(p, "lambda"), p.k_n / 2
    risk = (costs - 1) * p.omega_2 * 2.2 * k_I * news
    zn = least(most(1 - risk, 0), 1)
    zr = least(zn, p.r_max)
    un, ur = (z - z**2 / 2 - risk * z for z in (zn, zr))
    a, b = p.omega_1 / (1 + exp((un - ur) / p.k)), p.omega_1 / (1 + exp((ur - un) / p.k))
    if bipartite:
        source = p.k_n * 2.2 * (zn * np.sum(An) + zr * np.sum(Ar))
    else:
        source = p.k_n * np.sum(An) + k_I * (np.sum(Ar) + np.sum(I))
    new_n, new_r = 2.2 * zn * source * Sn, 2.2 * zr * source * Sr
    return [
        b * Sr - a * Sn - new_n,
        a * Sn - b * Sr - new_r,
        b * Er - a * En - p.sigma * En + new_n,
        a * En - b * Er - p.sigma * Er + new_r,
        b * Ar - a * An + (1 - p.mu) * p.sigma * En - report * An,
        a * An - b * Ar + (1 - p.mu) * p.sigma * Er - report * Ar,
        report * (An + Ar) + p.mu * p.sigma * (En + Er) - p.gamma * I,
    ]


def chan_start(p):
    return [(1 - p.I0 - p.A0) / 2] * 2 + [0, 0, p.A0 / 2, p.A0 / 2, p.I0]


def chan(values, times, shares=(1,), bipartite=False):
    """By the method of steps: one ordinary problem for each span of one delay."""
    p, groups = SimpleNamespace(**values), len(shares)
    y, spans = np.repeat(chan_start(p), groups) / groups, []

    def slopes(t, y, earlier):
        news = earlier(t - p.tau)[-groups:].sum() if earlier else p.I0
        return np.concatenate(chan_slopes(y.reshape(7, groups), news, p, p.c * np.array(shares), bipartite))

    while len(spans) * p.tau <= times[-1]:
        start, earlier = len(spans) * p.tau, spans[-1] if spans else None
        piece = solve_ivp(slopes, (start, start + p.tau), y, args=(earlier,), **TIGHT | {"rtol": 1e-9})
        y, spans = piece.y[:, -1], [*spans, piece.sol]
    return {"infected": np.array([spans[int(t / p.tau)](t)[-groups:].sum() for t in times])}


def verma(values, times, step=1 / 8):
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode import caputo
    from pycaputo.stepping import evolve

    p = SimpleNamespace(**values)

    def slopes(t, y):
        S, E, Q, I, H, x = y
        new = p.beta_s * (I + E) * S / (p.S0 + p.I0 + p.H0)
        return np.array(
            [
                -new,
                new - x * E - p.beta_e * (1 - x) * E,
                x * E - p.eta_q * p.alpha * Q - p.gamma * Q,
                p.beta_e * (1 - x) * E - (1 - p.eta_q) * p.alpha * I - p.gamma * I,
                (1 - p.eta_q) * p.alpha * I + p.eta_q * p.alpha * Q - p.gamma_h * H - p.mu_h * H,
                p.kappa * x * (1 - x) * (-p.c_d * (1 - p.eta_q) + p.c_nd * p.p_s * H / (p.A + H)),
            ]
        )

    method = caputo.PECE(
        ds=(CaputoDerivative(p.zeta),) * 6,
        control=make_fixed_controller(step, tstart=0.0, tfinal=times[-1]),
        source=slopes,
        y0=(np.array([p.S0, 0, 0, p.I0, p.H0, p.x0]),),
        corrector_iterations=2,
    )
    steps = [(each.t, each.y) for each in evolve(method, dtinit=step) if isinstance(each, StepCompleted)]
    t, y = np.array([t for t, _ in steps]), np.array([y for _, y in steps]).T
    return {name: np.interp(times, t, y[row]) for name, row in {"Q": 2, "I": 3, "H": 4, "x": 5}.items()}
