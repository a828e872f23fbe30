import pandas as pd
import pytest


@pytest.fixture(scope="session")
def dow(shared):
    """Percent returns, up to the crash of October 2008."""
    table = pd.read_csv(shared / "data" / "dji30.csv", index_col=0, parse_dates=True)
    return 100 * table.loc["2001":"2008-10-14"]
