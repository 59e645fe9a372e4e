"""An SIR epidemic in daily steps, with distancing."""

import numpy as np
from distancing import contact_level


def simulate(beta=0.4, infectious_days=5.0, reduction=0.3, start_day=20, initial=1e-4, days=120):
    susceptible, infected = 1 - initial, [initial]
    for day in range(days):
        force = beta * contact_level(day, start_day, reduction) * infected[-1]
        cases = susceptible * -np.expm1(-force)
        susceptible -= cases
        infected.append(infected[-1] * (1 - 1 / infectious_days) + cases)
    return {"I": infected, "peak_I": max(infected), "attack_rate": 1 - susceptible}
