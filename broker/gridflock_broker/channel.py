"""The receiving end of one path: it checks order, applies faults and keeps only the newest.

Faults act at the receiver, in ticks. The broker carries every message, so the same code serves a
run in memory, a run in lockstep and an agent on another host.
"""

import heapq
from collections import Counter, deque
from typing import Generic, TypeVar

from gridflock_broker.faults import Impairment
from gridflock_broker.messages import Stamped, Traffic

BACKLOG = 32
"""Messages kept between two ticks. A receiver that stalls loses the oldest."""

M = TypeVar("M", bound=Stamped)


class Channel(Generic[M]):
    def __init__(self) -> None:
        self.impairments: tuple[Impairment, ...] = ()
        self._counts: Counter[str] = Counter()
        self._arrived: deque[M] = deque(maxlen=BACKLOG)
        self._in_flight: list[tuple[int, int, int, M]] = []
        self._last_received = -1
        self._last_delivered = -1

    def put(self, message: M) -> None:
        self._arrived.append(message)

    def reject(self) -> None:
        self._counts["rejected"] += 1

    def holds(self, tick: int) -> bool:
        return any(message.tick == tick for message in self._arrived)

    def clear(self, before: int) -> None:
        """Lose what was sent before a tick, as a receiver that is down does."""
        self._arrived = deque((m for m in self._arrived if m.tick >= before), maxlen=BACKLOG)
        self._in_flight.clear()

    def take(self, sent_by: int) -> M | None:
        """The newest message that a clean path would have brought by the end of tick `sent_by`.

        Later messages wait, so that the result does not depend on which sender was quickest.
        """
        for _ in range(len(self._arrived)):
            message = self._arrived.popleft()
            if not self._last_received < message.tick <= sent_by + BACKLOG:
                self.reject()
            elif message.tick > sent_by:
                self._arrived.append(message)
            else:
                self._admit(message)

        newest = None
        while self._in_flight and self._in_flight[0][0] <= sent_by:
            _, tick, _, message = heapq.heappop(self._in_flight)
            self._counts["delivered"] += 1
            if tick < sent_by:
                self._counts["delayed"] += 1
                self._counts["delay_ticks"] += sent_by - tick
            if tick > self._last_delivered:
                self._last_delivered, newest = tick, message
            else:
                self._counts["overtaken"] += 1
        return newest

    def traffic(self) -> Traffic:
        return Traffic(**self._counts)

    def _admit(self, message: M) -> None:
        tick = self._last_received = message.tick
        self._counts["received"] += 1
        delays = [0.0]
        for impairment in self.impairments:
            if impairment.covers(tick):
                # Faults on one path act in series. Two copies are as good as any number.
                delays = [a + b for a in delays for b in impairment.delays(tick)][:2]
        if len(delays) != 1:
            self._counts["duplicated" if delays else "dropped"] += 1
        for copy, delay in enumerate(delays):
            heapq.heappush(self._in_flight, (tick + int(delay + 0.5), tick, copy, message))
