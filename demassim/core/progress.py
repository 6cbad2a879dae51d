"""How long jobs say where they are, without printing anything themselves."""

import threading


class Progress:
    """Receives the progress of a long run, and ignores it. To follow a run, pass a subclass as `progress`.

    Examples
    --------
    >>> import demassim
    >>> class Stages(demassim.Progress):
    ...     def start(self, stage, total):
    ...         print(stage)
    >>> scene = demassim.synth("gnss", "site", progress=Stages())
    Shaping the terrain
    ...
    Writing the models
    """

    def start(self, stage: str, total: float | None) -> None:
        """Called when a stage begins.

        Parameters
        ----------
        stage : str
            What is being done.
        total : float or None
            How many units of work the stage has, such as tiles or points, if that is known.
        """

    def advance(self, amount: float = 1) -> None:
        """Called when some of the current stage is done.

        Parameters
        ----------
        amount : float, default 1
            The units of work done since the last call.
        """

    def note(self, sentence: str) -> None:
        """Called with something to know before the run ends, such as the reason for a wait.

        Parameters
        ----------
        sentence : str
            The text to show.
        """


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
