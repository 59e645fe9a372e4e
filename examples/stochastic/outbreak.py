"""A Reed-Frost chain binomial outbreak in a partly vaccinated school."""

import numpy as np


def reed_frost(R0, coverage, introductions=1, pupils=500, seed=0):
    rng = np.random.default_rng(seed)
    susceptible = rng.binomial(pupils - introductions, 1 - coverage)
    infectious, size = introductions, 0
    while infectious:
        size += infectious
        infectious = rng.binomial(susceptible, 1 - (1 - R0 / pupils) ** infectious)
        susceptible -= infectious
    return {"size": size, "major_outbreak": size > pupils / 10}
