"""Write synthetic.csv. The data are made up: seir.toml at the values below, with Poisson noise.

The equations are solved here by SciPy, so a fit that recovers the values does not rest on episense alone.
"""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

BETA, GAMMA, SEVERE, I_0 = 0.42, 0.2, 0.05, 25
SIGMA, STAY, POPULATION = 1 / 4, 8, 50_000


def slopes(t, state):
    S, E, I, H = state
    infections = BETA * S * I / POPULATION
    return [-infections, infections - SIGMA * E, SIGMA * E - GAMMA * I, SEVERE * GAMMA * I - H / STAY]


days = np.arange(120)
_, E, _, H = solve_ivp(slopes, (0, days[-1]), [POPULATION - I_0, 0, I_0, 0], t_eval=days, rtol=1e-10).y
rng = np.random.default_rng(1)
lines = ["date,cases,beds"]
for day, cases, beds in zip(days.tolist(), rng.poisson(SIGMA * E), rng.poisson(H), strict=True):
    when = date(2024, 1, 1) + timedelta(day)
    lines.append(f"{when},{cases},{beds if when.weekday() < 5 else ''}")  # Beds are not counted at weekends.
Path(__file__).with_name("synthetic.csv").write_text("\n".join(lines) + "\n")
