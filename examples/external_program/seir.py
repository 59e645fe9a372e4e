"""A stand-alone SEIR program: it reads a settings file and an option, and writes result.json."""

import argparse
import configparser
import json

parser = argparse.ArgumentParser()
parser.add_argument("settings")
parser.add_argument("--beta", type=float, required=True)
arguments = parser.parse_args()
settings = configparser.ConfigParser()
settings.read(arguments.settings)
sigma = 1 / settings.getfloat("disease", "latent_days")
gamma = 1 / settings.getfloat("disease", "infectious_days")

STEPS_A_DAY = 10
S, E, I = 0.999, 0.0, 0.001
daily = [I]
for _ in range(200):
    for _ in range(STEPS_A_DAY):
        exposures, onsets, recoveries = arguments.beta * S * I, sigma * E, gamma * I
        S -= exposures / STEPS_A_DAY
        E += (exposures - onsets) / STEPS_A_DAY
        I += (onsets - recoveries) / STEPS_A_DAY
    daily.append(I)

with open("result.json", "w") as file:
    json.dump({"time": list(range(0, 201, 5)), "I": daily[::5], "peak_I": max(daily)}, file)
