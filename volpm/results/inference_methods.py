"""Tests on a fit."""


class InferenceMethods:
    """Tests on a fit."""

    def _inference_notes(self) -> list[str]:
        return []

    def _verdicts(self) -> list[str]:
        return []
