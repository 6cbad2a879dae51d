"""How long jobs say where they are, without printing anything themselves."""

import threading


class Progress:
    """Receives a job's progress. This one ignores it; the command line shows a bar."""

    def start(self, stage: str, total: float | None) -> None:
        """A stage begins, with `total` units of work if that is known."""

    def advance(self, amount: float = 1) -> None:
        """`amount` units of the current stage are done."""

    def note(self, sentence: str) -> None:
        """Something that explains a wait."""


class HeldProgress(Progress):
    """The progress of work that runs beside the stage being shown. It is passed on once it is released."""

    def __init__(self, shown: Progress) -> None:
        self._shown, self._lock, self._released = shown, threading.Lock(), False
        self._stage: tuple[str, float | None] | None = None
        self._done = 0.0

    def start(self, stage: str, total: float | None) -> None:
        with self._lock:
            self._stage, self._done = (stage, total), 0.0
            if self._released:
                self._shown.start(stage, total)

    def advance(self, amount: float = 1) -> None:
        with self._lock:
            self._done += amount
            if self._released:
                self._shown.advance(amount)

    def note(self, sentence: str) -> None:
        self._shown.note(sentence)

    def release(self) -> None:
        with self._lock:
            self._released = True
            if self._stage is not None:
                self._shown.start(*self._stage)
                self._shown.advance(self._done)
