"""The explicit Runge-Kutta pair of order 5(4) of Dormand and Prince (1980).

The dense output and the stiffness test follow Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I (II.6) and II (IV.2).
"""

from collections.abc import Sequence

from ..compiler.lanes import Array, Index, Value, Variable
from .lane_state import LaneState

_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_DENSE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
# The stability region ends near 3.3, and a step controller held back by it hovers just inside.
_STABILITY_EDGE = 2.8


def combine(weights: Sequence[float], stages: Sequence[Array], i: Index) -> Value:
    first, *rest = (stage[i] * weight for weight, stage in zip(weights, stages, strict=False) if weight)
    return sum(rest, first)


class DormandPrince:
    error_order = 5.0
    first_step = 1e-4
    least_step = 0.0

    def __init__(self, lanes: LaneState) -> None:
        self._lanes = lanes
        self._slopes = [lanes.f, *(lanes.code.array(lanes.size) for _ in range(5)), lanes.f_new]
        self._point = lanes.code.array(lanes.size)

    def attempt(self, t: Value, h: Value) -> Value:
        lanes = self._lanes
        for fraction, weights, slope in zip(_TIMES, _STAGES, self._slopes[1:], strict=True):
            point = lanes.y_new if slope is lanes.f_new else self._point
            for i in lanes.states():
                point[i] = lanes.y[i] + h * combine(weights, self._slopes, i)
            lanes.derivatives(t + h * fraction, point, slope)
        return lanes.norm(lambda i: h * combine(_ERROR, self._slopes, i))

    def fill_curve(self, h: Value, states: Sequence[int] | None) -> None:
        lanes = self._lanes
        for i in lanes.states(states):
            # Hermite's cubic, plus a multiple of θ²(1 - θ)².
            rise, first, last = lanes.y_new[i] - lanes.y[i], h * lanes.f[i], h * lanes.f_new[i]
            bump = h * combine(_DENSE, self._slopes, i)
            lanes.set_curve(
                i, [first, 3 * rise - 2 * first - last + bump, first + last - 2 * (rise + bump), bump]
            )

    def is_held_back(self, h: Value) -> Value:
        """The last two stages share a time, so their slopes estimate the largest eigenvalue."""
        lanes = self._lanes
        slopes, points = Variable(lanes.code, 0), Variable(lanes.code, 0)
        for i in lanes.states():
            slope, point = lanes.f_new[i] - self._slopes[5][i], lanes.y_new[i] - self._point[i]
            slopes.set(slopes.value + slope * slope)
            points.set(points.value + point * point)
        return h * h * slopes.value > _STABILITY_EDGE**2 * points.value

    def commit(self, accepted: Value, h: Value, theta: Value, switched: Value | None) -> None:
        """A one-step method remembers nothing."""
