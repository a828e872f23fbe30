"""Saving a result."""

import os


class OutputMethods:
    """Saving a result."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result, with its data, to a file that `volpm.load` opens.

        The file is a zip of JSON and plain arrays, and holds no code. It is replaced whole or not
        at all.

        Examples
        --------
        >>> import tempfile
        >>> import volpm as vp
        >>> fit = vp.fit(vp.GJR(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/usd.volpm")
        ...     vp.load(f"{folder}/usd.volpm").params.equals(fit.params)
        True
        """
        from volpm.results.formats import save

        save(self, path)
