"""RODAS, the L-stable Rosenbrock method of order 4(3), for runs that are stiff.

Coefficients: Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.7 and VI.4.
"""

from collections.abc import Sequence

from ..compiler.lanes import Value
from .lane_state import DEGREE, LaneState
from .linear import ImplicitSystem
from .tsitouras import combine

_GAMMA = 0.25
_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_TIME_SLOPES = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
_COUPLING = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_DENSE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)
_TIME_NUDGE = 1e-5
_PROBE = 0.25


class Rosenbrock:
    error_order = 4.0
    first_step = 1e-6
    least_step = 0.0

    def __init__(self, lanes: LaneState) -> None:
        self._lanes, self._system = lanes, ImplicitSystem(lanes)
        self._stages = [lanes.code.array(lanes.size) for _ in _TIMES]
        self._drift = lanes.code.array(lanes.size)
        self._inside = lanes.code.array(lanes.size)

    def attempt(self, t: Value, h: Value) -> Value:
        lanes, stages, drift = self._lanes, self._stages, self._drift
        self._system.factorise(t, lanes.y, lambda i: h * _GAMMA)
        # Time also enters through delayed states, so its effect is found by a difference.
        later = t + lanes.code.most(h * _TIME_NUDGE, abs(t) * 1e-15)
        lanes.derivatives(later, lanes.y, drift)
        lanes.derivatives(t, lanes.y, lanes.f_new)
        for i in lanes.states():
            drift[i] = (drift[i] - lanes.f_new[i]) * (h / (later - t))
        for s, stage in enumerate(stages):
            if s:
                for i in lanes.states():
                    lanes.y_new[i] = lanes.y[i] + combine(_POINTS[s], stages, i)
                lanes.derivatives(t + h * _TIMES[s], lanes.y_new, lanes.f_new)
            for i in lanes.states():
                earlier = combine(_COUPLING[s], stages, i) if s else 0
                stage[i] = _GAMMA * (h * (lanes.f_new[i] + _TIME_SLOPES[s] * drift[i]) + earlier)
            self._system.solve(stage)
        for i in lanes.states():
            lanes.y_new[i] = lanes.y_new[i] + stages[-1][i]
        lanes.derivatives(t + h, lanes.y_new, lanes.f_new)
        return lanes.norm(lambda i: stages[-1][i]) + self._curve_error(t, h)

    def _curve_error(self, t: Value, h: Value) -> Value:
        """A stiff method can land well after a step too long to interpolate, so test inside it too.

        Not at the midpoint, where the cubic's error changes sign.
        """
        lanes, defect = self._lanes, self._drift
        self.fill_curve(h, None)
        for i in lanes.states():
            self._inside[i] = lanes.interpolated(i, lanes.code.lift(_PROBE))
        lanes.derivatives(t + h * _PROBE, self._inside, defect)
        for i in lanes.states():
            slope = sum((k + 1) * _PROBE**k * lanes.curve[i * DEGREE + k] for k in range(DEGREE))
            defect[i] = _GAMMA * (h * defect[i] - slope)
        self._system.solve(defect)
        return lanes.norm(lambda i: 0.1 * defect[i])

    def fill_curve(self, h: Value, states: Sequence[int] | None) -> None:
        lanes = self._lanes
        for i in lanes.states(states):
            # The chord, plus θ(1 - θ)(a + θb).
            a, b = (combine(weights, self._stages, i) for weights in _DENSE)
            lanes.set_curve(i, [lanes.y_new[i] - lanes.y[i] + a, b - a, b * -1])

    def is_held_back(self, h: Value) -> None:
        return None

    def commit(self, accepted: Value, h: Value, theta: Value, switched: Value | None) -> None:
        """A one-step method remembers nothing."""
