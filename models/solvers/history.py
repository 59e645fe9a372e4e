"""The past of delayed states: a ring of step polynomials for each lane.

A record holds a step's start, the reciprocal of its size, and five coefficients for each delayed
state. Record 0 is the constant past. The newest record is the step being attempted, so a delay
shorter than that step can be resolved by iterating it.
"""

from collections.abc import Callable, Sequence

from ..compiler.emitter import Emitter
from ..compiler.functions import polynomial
from ..compiler.lanes import INT, LANES, Array, Code, Operand, Value, Variable
from ..graph import Node
from .problem import Problem

COEFFICIENTS = 5
# A kink at the start reappears after each delay, one derivative higher. After four it is past the order.
_KINKS = 4


def record_size(problem: Problem) -> int:
    return 2 + COEFFICIENTS * len({node.value for node in problem.find("past")})


class History:
    def __init__(
        self, code: Code, problem: Problem, emitter: Emitter, setting: Callable[[str], Value]
    ) -> None:
        self.code, self._problem, self._emitter, self._setting = code, problem, emitter, setting
        self._pasts = problem.find("past")
        self.states = sorted({node.value for node in self._pasts})
        self._delays = list(dict.fromkeys(node.args[0] for node in self._pasts))
        self._size = record_size(problem)
        self._values = code.array(len(self._pasts))
        self._cursors = code.array(len(self._delays), INT)
        self._newest = code.array(1, INT)
        self._staged = code.array(self._size)

    @property
    def delays(self) -> list[Value]:
        return [self._emitter.fixed(delay) for delay in self._delays]

    def _record(self, lane: Value, number: Value) -> Array:
        capacity = self._setting("history_capacity").to(INT)
        start = (lane * capacity + (number & (capacity - 1))) * self._size
        return Array(self.code, "%history", start, wide=False)

    def begin(self, y: Array) -> None:
        self._newest[0] = 0
        for position in range(len(self._delays)):
            self._cursors[position] = 0
        self.write(-1e300, 0, lambda i: [y[i], 0, 0, 0, 0])
        self._newest[0] = 1
        self.write(self._setting("start"), 0, lambda i: [y[i], 0, 0, 0, 0])

    def write(
        self, t: Operand, reciprocal_step: Operand, coefficients: Callable[[int], Sequence[Operand]]
    ) -> None:
        """Replace the newest record."""
        numbers = [t, reciprocal_step, *(each for state in self.states for each in coefficients(state))]
        for position, number in enumerate(numbers):
            self._staged[position] = number
        for lane in self.code.loop(LANES):
            record = self._record(lane, self._newest.by_lane()[lane])
            for position in range(self._size):
                record[position] = self._staged.by_lane()[lane + position * LANES]

    def advance(self, accepted: Value, t: Value) -> Value:
        """Keep the newest record where accepted. True where the ring no longer reaches back far enough."""
        code, capacity = self.code, self._setting("history_capacity").to(INT)
        self._newest[0] = self._newest[0] + accepted.to(INT)
        for lane in code.loop(LANES):
            oldest = code.most(self._newest.by_lane()[lane] + 1 - capacity, 0)
            self._staged.by_lane()[lane] = self._record(lane, oldest)[0]
        lost = code.lift(False, "i1")
        for delay in self.delays:
            lost = lost | (t - delay <= self._staged[0])
        return lost

    def recall(self, nodes: Sequence[Node], t: Value) -> None:
        """Look up every past state under `nodes`, for `recalled`."""
        code = self.code
        wanted = self._problem.find("past", under=nodes) if self._pasts else []
        for delay in dict.fromkeys(node.args[0] for node in wanted):
            self._staged[0] = t - self._emitter.fixed(delay)
            cursors = self._cursors.after(self._delays.index(delay)).by_lane()
            for lane in code.loop(LANES):
                then = self._staged.by_lane()[lane]
                record = self._record(lane, self._seek(lane, cursors, then))
                theta = (then - record[0]) * record[1]
                for node in (node for node in wanted if node.args[0] is delay):
                    own = record.after(2 + COEFFICIENTS * self.states.index(node.value))
                    found = polynomial(theta, [own[k] for k in range(COEFFICIENTS)])
                    self._values.after(self._pasts.index(node)).by_lane()[lane] = found

    def _seek(self, lane: Value, cursors: Array, then: Value) -> Value:
        """The last record that starts before `then`, searched from the last one found."""
        code, newest = self.code, self._newest.by_lane()[lane]
        oldest = code.most(newest + 1 - self._setting("history_capacity").to(INT), 0)
        at = Variable(code, cursors[lane], INT, False)
        with code.repeat(lambda: (at.value < newest) & (self._record(lane, at.value + 1)[0] < then)):
            at.set(at.value + 1)
        with code.repeat(lambda: (at.value > oldest) & (self._record(lane, at.value)[0] >= then)):
            at.set(at.value - 1)
        cursors[lane] = at.value
        return at.value

    def recalled(self, node: Node, present: Value) -> Value:
        no_delay = self._emitter.fixed(node.args[0]).equals(0)
        return self.code.where(no_delay, present, self._values[self._pasts.index(node)])

    def overlaps(self, t: Value, h: Value) -> Value:
        """Whether a step needs its own solution as its past."""
        inside = self.code.lift(False, "i1")
        for delay in self.delays:
            inside = inside | ((delay > 0) & (t + h - delay > t))
        return inside

    def next_kink(self, t: Value, limit: Value, margin: Value) -> Value:
        for delay in self.delays:
            for multiple in range(1, _KINKS + 1):
                kink = self._setting("start") + multiple * delay
                limit = self.code.where((kink > t + margin) & (kink < limit - margin), kink, limit)
        return limit
