"""Estimators on one core, on every time of a series. Peers take one column at a time."""

import measuring
import numpy as np

from episense.sensitivity.design import make_design
from episense.sensitivity.methods.prcc import prcc
from episense.sensitivity.methods.sobol import sobol_indices
from episense.sensitivity.plan import Plan

INPUTS, TIMES = 20, 361
PEER_COLUMNS = 19
"""Every column costs a peer the same, so it does one in 19 and its time is scaled up."""


def study(method, samples):
    vary = {f"x{k}": [0, 1] for k in range(INPUTS)}
    design = make_design(Plan.read({"method": method, "samples": samples, "vary": vary}, "benchmark"))
    weights = np.random.default_rng(0).normal(size=(INPUTS, TIMES))
    return design, np.exp(design @ weights / 4) + design[:, :1] * design[:, 1:2]


def compared(work, peer, own, theirs, series):
    def peer_columns():
        return np.array([theirs(np.ascontiguousarray(column)) for column in series.T[::PEER_COLUMNS]])

    difference = np.abs(own()[::PEER_COLUMNS] - peer_columns()).max()
    assert difference < 1e-10, f"{peer} differs by {difference}"
    times = measuring.medians(own, peer_columns, repeats=3)
    return measuring.faster(work, peer, times[0], times[1] * PEER_COLUMNS, 100)


def estimators():
    import openturns as ot
    from SALib.analyze import sobol

    design, series = study("prcc", 10_000)
    sample = ot.Sample(design)
    yield compared(
        "PRCC, 10,000 × 20 × 361",
        "OpenTURNS",
        lambda: prcc(design, series)["prcc"],
        lambda y: ot.CorrelationAnalysis(sample, ot.Sample(y[:, None])).computePRCC(),
        series,
    )
    _, series = study("sobol", 4096)
    problem = {"num_vars": INPUTS, "names": [f"x{k}" for k in range(INPUTS)], "bounds": [[0, 1]] * INPUTS}
    yield compared(
        "Sobol with intervals, N = 4096 × 20 × 361",
        "SALib",
        lambda: sobol_indices(series, INPUTS)["ST"],
        lambda y: sobol.analyze(problem, y, calc_second_order=False, seed=1)["ST"],
        series,
    )
