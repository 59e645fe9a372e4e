"""The absolute tolerance of each state: the floor below which its error stops being relative.

Following every tail down for ever would make ordinary epidemics slow. But a state that sinks below
its floor and returns, as prevalence does between waves, would return at the wrong time. Such a run
is stopped, and solved again with no floor under the states that have once risen above theirs.
"""

import math

from ..compiler.lanes import BOOL, Index, Value, Variable
from .lane_state import LaneState
from .problem import FOLLOW_TROUGHS, RETURNED, WATCH_TROUGHS

_NO_FLOOR = 1e-300
_RISEN, _SUNK = 10, 0.01
"""As multiples of the size at which the absolute and relative tolerances are equal."""


class Floors:
    def __init__(self, lanes: LaneState) -> None:
        """Needs the initial state and its slopes."""
        self._lanes, code = lanes, lanes.code
        atol = lanes.setting("atol")
        self._atol = code.most(code.where(atol < 0, abs(atol) * self._unit(), atol), _NO_FLOOR)
        self._edge = self._atol / lanes.setting("rtol")
        self._phase = code.array(lanes.size)
        """0 until a state has risen, then 1, and 2 once it has sunk."""
        for i in lanes.states():
            lanes.atol[i] = self._atol
            self._phase[i] = code.where(abs(lanes.y[i]) > _RISEN * self._edge, 1, 0)

    def _unit(self) -> Value:
        """The smallest initial value but 0. Where all are 0, the least that a slope would add in the run."""
        lanes, code = self._lanes, self._lanes.code
        value, slope = Variable(code, math.inf), Variable(code, math.inf)
        for i in lanes.states():
            for least, size in ((value, abs(lanes.y[i])), (slope, abs(lanes.f[i]) * lanes.span)):
                least.set(size, (size > 0) & (size < least.value))
        return code.where(value.value.finite(), value.value, code.least(slope.value, 1))

    def watch(self, accepted: Value, t: Value) -> None:
        """Called before `y` moves on to `y_new`, which is the state at `t`."""
        lanes, code, mode = self._lanes, self._lanes.code, self._lanes.setting("troughs")
        with code.when(mode.equals(WATCH_TROUGHS)):
            highest = Variable(code, 0)
            for i in lanes.states():
                highest.set(code.most(self._phase[i], highest.value), self._is_high(i))
            with code.when(returning := accepted & (highest.value > 1)):
                lanes.end(RETURNED, returning & self._returns_by_itself(t))
            for i in lanes.states():
                # Both ends of the step, so that passing through zero is not sinking.
                low = code.most(abs(lanes.y[i]), abs(lanes.y_new[i])) < _SUNK * self._edge
                phase = code.where(accepted & low & (self._phase[i] > 0), 2, self._phase[i])
                self._phase[i] = code.where(accepted & self._is_high(i), 1, phase)
        with code.when(mode.equals(FOLLOW_TROUGHS)):
            for i in lanes.states():
                lanes.atol[i] = code.where(abs(lanes.y[i]) > _RISEN * self._edge, _NO_FLOOR, lanes.atol[i])

    def _is_high(self, i: Index) -> Value:
        return abs(self._lanes.y_new[i]) > _RISEN * self._edge

    def _returns_by_itself(self, t: Value) -> Value:
        """False where the other states would fill it as fast from nothing: its depth then did not matter."""
        lanes, code = self._lanes, self._lanes.code
        emptied, inflow, alone = code.array(lanes.size), code.array(lanes.size), Variable(code, False, BOOL)
        for i in lanes.states():
            emptied[i] = code.where(self._phase[i] > 1, 0, lanes.y_new[i])
        lanes.derivatives(t, emptied, inflow)
        for i in lanes.states():
            filled = inflow[i] / lanes.f_new[i] > 0.99
            alone.set(True, (self._phase[i] > 1) & self._is_high(i) & ~filled)
        for i in lanes.history.states:  # Their past cannot be emptied.
            alone.set(True, self._phase[i] > 1)
        return alone.value
