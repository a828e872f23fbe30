"""The data that ships with the package."""

from importlib.resources import files

import pandas as pd

__all__ = ["ecb_rates"]


def ecb_rates() -> pd.DataFrame:
    """Daily euro reference rates of the European Central Bank, from 1999.

    Returns
    -------
    pandas.DataFrame
        Units of ``USD``, ``JPY``, ``GBP``, ``CHF`` and ``CAD`` per euro, by date, oldest
        first. Each call returns a new frame.

    Notes
    -----
    Source: European Central Bank, euro foreign exchange reference rates
    (``eurofxref-hist.zip``), available free of charge from the ECB, which allows their reuse
    with credit. This is an extract of five currencies; the values are unchanged.

    Examples
    --------
    >>> float(ecb_rates().loc["1999-01-04", "USD"])
    1.1789
    """
    with (files("volpm.data") / "ecb_rates.csv.gz").open("rb") as stream:
        return pd.read_csv(
            stream, compression="gzip", index_col="date", parse_dates=True, date_format="%Y-%m-%d"
        )
