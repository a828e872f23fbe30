import json
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import volpm as vp
from volpm.cli.app import app


class Command:
    """Runs ``volpm`` in this process."""

    def __call__(self, line, *more, status=0, input=None):
        arguments = [*shlex.split(line), *map(str, more)]
        result = CliRunner().invoke(app, arguments, input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, line, *more, **options):
        printed = self(line, *more, "--json", **options).stdout
        return json.loads(printed, parse_constant=pytest.fail)

    def error(self, line, *more, status=1):
        """The one line that a failure prints."""
        result = self(line, *more, status=status)
        assert result.stdout == ""
        *_, last = result.stderr.splitlines()
        assert last.startswith("Error: ")
        return last


@pytest.fixture(scope="session")
def quotes():
    rates = vp.datasets.ecb_rates().iloc[-700:]
    size = vp.log_returns(rates["GBP"]).abs().reindex(rates.index).fillna(0.2).round(4)
    return pd.DataFrame({"Close": rates["USD"], "Yen": rates["JPY"], "size": size})


@pytest.fixture(scope="session")
def y(quotes):
    return vp.log_returns(quotes["Close"])


@pytest.fixture
def volpm(quotes, tmp_path, monkeypatch):
    """The command, in a folder that holds prices.csv."""
    monkeypatch.chdir(tmp_path)
    quotes.to_csv(Path("prices.csv"))
    return Command()
