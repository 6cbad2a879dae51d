"""How long jobs say where they are, without printing anything themselves."""


class Progress:
    """Receives a job's progress. This one ignores it; the command line shows a bar."""

    def start(self, stage: str, total: float | None) -> None:
        """A stage begins, with `total` units of work if that is known."""

    def advance(self, amount: float = 1) -> None:
        """`amount` units of the current stage are done."""

    def note(self, sentence: str) -> None:
        """Something that explains a wait."""
