"""The best points met so far, one per integer choice, feasible or not."""

from dataclasses import dataclass

import numpy as np

KEPT = 24


@dataclass
class Member:
    x: np.ndarray
    multipliers: np.ndarray
    violation: float  # zero if the tracker accepted it
    value: float
    explored: bool = False

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.value

    def beats(self, other: "Member", margin: float) -> bool:
        """By a relative margin, or by a clear fall in violation."""
        if self.violation or other.violation:
            return self.violation < 0.99 * other.violation
        return self.value < other.value - margin * abs(other.value)


class Elite:
    def __init__(self, integer: np.ndarray, margin: float) -> None:
        self._integer, self._margin = integer, margin
        self.gains = 0  # how often the best has been beaten by the margin
        self._members: dict[bytes, Member] = {}

    def key(self, x: np.ndarray) -> bytes:
        return (x[self._integer] + 0.0).tobytes()

    def best(self, count: int) -> list[Member]:
        return sorted(self._members.values(), key=lambda member: member.rank)[:count]

    def add(self, member: Member) -> None:
        self.gains += all(member.beats(best, self._margin) for best in self.best(1))
        key = self.key(member.x)
        if (old := self._members.get(key)) is not None:
            if old.rank <= member.rank:
                return
            member.explored = old.explored and not member.beats(old, self._margin)
        self._members[key] = member
        if len(self._members) > KEPT:
            del self._members[max(self._members, key=lambda other: self._members[other].rank)]
