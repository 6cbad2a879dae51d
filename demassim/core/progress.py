"""How long jobs say where they are, without printing anything themselves."""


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

    def fetched(self, total: int) -> None:
        """Called as parts of files arrive from a network.

        Parameters
        ----------
        total : int
            The bytes so far in this call. Of a GeoTIFF, those of its tiles count.
        """
