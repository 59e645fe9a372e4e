"""How often the 95% intervals hold the true index, and how wide they are.

    python benchmarks/coverage.py [--seeds 200]

PRCC is measured on a Gaussian linear model, and Sobol indices on the Ishigami and G functions beside
SALib's, which uses its own design of the same size. Prints Markdown tables.
"""

import argparse

import numpy as np
from SALib.analyze import sobol as salib_analyser
from SALib.sample import sobol as salib_sampler

from episense.sensitivity.design import make_design
from episense.sensitivity.methods.base import unit_problem
from episense.sensitivity.methods.prcc import prcc
from episense.sensitivity.methods.sobol import sobol_indices
from episense.sensitivity.plan import Plan

SLOPES = np.array([2, 1, 0.5, 0.2, 0])
G_WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99])


def ishigami(unit):
    x = (2 * unit.T - 1) * np.pi
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def ishigami_indices():
    """S1 of each input, then ST of each."""
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return np.array([first, second, 0, first + joint, second, joint]) / (first + second + joint)


def g_function(unit):
    return np.prod((np.abs(4 * unit - 2) + G_WEIGHTS) / (1 + G_WEIGHTS), axis=1)


def g_indices():
    parts = 1 / 3 / (1 + G_WEIGHTS) ** 2
    product = np.prod(1 + parts)
    return np.concatenate([parts, parts * product / (1 + parts)]) / (product - 1)


def gaussian_prcc(noise):
    """Jointly normal variables with correlation r have the rank correlation 6/π asin(r/2)."""
    correlation = np.eye(len(SLOPES) + 1)
    correlation[-1, :-1] = correlation[:-1, -1] = SLOPES / np.sqrt(SLOPES @ SLOPES + noise**2)
    inverse = np.linalg.inv(6 / np.pi * np.arcsin(correlation / 2))
    return -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * inverse.diagonal()[:-1])


def design(method, distribution, inputs, samples, seed):
    vary = {f"x{column}": distribution for column in range(inputs)}
    return make_design(
        Plan.read({"method": method, "samples": samples, "seed": seed, "vary": vary}, "coverage")
    )


def intervals(estimates, *names):
    """Rows: the estimates, their lower bounds and their upper bounds."""
    return [np.concatenate([estimates[name + end][0] for name in names]) for end in ("", "_low", "_high")]


def our_prcc(noise, samples, seed):
    x = design("prcc", {"distribution": "normal", "mean": 0, "sd": 1}, len(SLOPES), samples, seed)
    y = x @ SLOPES + noise * np.random.default_rng([seed, 1]).normal(size=samples)
    return intervals(prcc(x, y), "prcc")


def our_sobol(model, inputs, samples, seed):
    return intervals(sobol_indices(model(design("sobol", [0, 1], inputs, samples, seed)), inputs), "S1", "ST")


def salib_sobol(model, inputs, samples, seed):
    x = salib_sampler.sample(unit_problem(inputs), samples, calc_second_order=False, seed=seed)
    found = salib_analyser.analyze(unit_problem(inputs), model(x), calc_second_order=False, seed=seed)
    value, half_width = (np.concatenate([found["S1" + end], found["ST" + end]]) for end in ("", "_conf"))
    return value, value - half_width, value + half_width


def report(labels, trials, truth):
    value, low, high = np.swapaxes(trials, 0, 1)
    held = ((low <= truth) & (truth <= high)).mean(axis=0)
    cells = [
        *labels,
        f"{held.mean():.1%}",
        f"{held.min():.1%} to {held.max():.1%}",
        f"{np.mean(high - low) / 2:.4f}",
        f"{np.sqrt(np.mean((value - truth) ** 2)):.4f}",
    ]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(*labels):
    cells = [*labels, "Coverage", "By index", "Mean half-width", "RMS error"]
    print(f"\n| {' | '.join(cells)} |\n|{' --- |' * len(cells)}")


def main():
    parser = argparse.ArgumentParser(description="Coverage and width of the 95% intervals.")
    parser.add_argument("--seeds", type=int, default=200)
    # From 1, since SALib's analyser takes a seed of 0 for no seed.
    seeds = range(1, parser.parse_args().seeds + 1)
    heading("PRCC: sd of the noise", "N")
    for noise in (2, 1, 0):
        for samples in (100, 1000):
            report([noise, samples], [our_prcc(noise, samples, seed) for seed in seeds], gaussian_prcc(noise))
    heading("Sobol: function", "N", "Tool")
    for name, model, truth in (("Ishigami", ishigami, ishigami_indices()), ("G", g_function, g_indices())):
        for samples in (1024, 4096, 8192):
            for tool, trial in (("episense", our_sobol), ("SALib", salib_sobol)):
                report(
                    [name, samples, tool],
                    [trial(model, len(truth) // 2, samples, seed) for seed in seeds],
                    truth,
                )


if __name__ == "__main__":
    main()
