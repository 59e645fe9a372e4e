"""An SIR epidemic in daily steps, with distancing. `times` comes from the study's [time] table."""

import numpy as np
from distancing import contact_level


def simulate(times, beta=0.4, infectious_days=5.0, reduction=0.3, start_day=20, initial=1e-4):
    susceptible, infected = 1 - initial, [initial]
    for day in times[:-1]:
        force = beta * contact_level(day, start_day, reduction) * infected[-1]
        cases = susceptible * -np.expm1(-force)
        susceptible -= cases
        infected.append(infected[-1] * (1 - 1 / infectious_days) + cases)
    return {"I": infected, "peak_I": max(infected), "attack_rate": 1 - susceptible}
