"""What theory says of a path's model."""


class TheoryMethods:
    """What theory says of a path's model."""

    def _theory_notes(self) -> list[str]:
        return []
