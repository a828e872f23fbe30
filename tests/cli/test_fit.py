"""``volpm fit``: its options reach the library, and bad input ends in one line."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volpm as vp
from volpm.cli import specs
from volpm.cli.options import Spec


def test_alone_it_fits_gjr_to_the_dollar(volpm):
    fit = vp.fit(vp.GJR(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
    result = volpm("fit")
    assert result.stdout.strip() == str(fit.summary())
    assert "European Central Bank" in result.stderr
    assert "Read column 'USD' as prices from 1999-01-04" in result.stderr


def test_json_has_the_numbers_of_the_library(volpm, quotes, y):
    found = volpm.json("fit prices.csv --x size --skip 2 --cov iid --fixed alpha_pos=0.01")
    fit = vp.fit(vp.GJR(), y, quotes[["size"]], skip=2, cov="iid", fixed={"alpha_pos": 0.01})
    assert found["params"] == pytest.approx(fit.params.to_dict())
    assert found["std_errors"].pop("alpha_pos[1]") is None
    assert found["std_errors"] == pytest.approx(fit.std_errors.dropna().to_dict())
    assert found["pvalues"]["omega"] == pytest.approx(fit.pvalues["omega"])
    assert found["loglik"] == pytest.approx(fit.loglik)
    assert (found["nobs"], found["converged"], found["notes"]) == (697, True, list(fit.notes))


def test_a_file_in_any_form_gives_the_same_fit(volpm, quotes):
    expected = volpm.json("fit prices.csv --x size")["params"]
    local = quotes[::-1].to_csv(sep=";", decimal=",", date_format="%d.%m.%Y")
    quotes.to_excel("prices.xlsx")
    quotes[["Close"]].to_parquet("close.parquet")
    quotes[["size"]].to_csv("size.csv")
    for found in (
        volpm.json("fit - --x size", input=local.encode("utf-16")),
        volpm.json("fit prices.xlsx --x size --column close"),
        volpm.json("fit close.parquet --x-file size.csv"),
        volpm.json("fit close.parquet --x-file -", input=Path("size.csv").read_bytes()),
    ):
        assert found["params"] == pytest.approx(expected)


def test_the_vendors_exports(volpm, shared, reference):
    expected = reference["exports"]["files"]
    for path in (shared / "data" / "exports").iterdir():
        column = ["--column", "Mkt-RF"] if path.name.startswith("french") else []
        found = volpm.json("fit", path, *column)
        assert found["converged"]
        assert found["nobs"] == expected[path.name]["returns"]


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({}, vp.Model(vp.GJR())),
        ({"model": ["GARCH"], "arch": "5", "garch": "0"}, vp.Model(vp.GARCH(arch=5, garch=0))),
        (
            {"model": ["tarch"], "arch": "1,5", "garch": "2,"},
            vp.Model(vp.TARCH(arch=[1, 5], garch=[2])),
        ),
        ({"model": ["aparch:power=1.5:arch=2"]}, vp.Model(vp.APARCH(power=1.5, arch=2))),
        ({"model": ["egarch:invertible=false"]}, vp.Model(vp.EGARCH(invertible=False))),
        (
            {"model": ["loggarch:symmetric:zeros=floor"]},
            vp.Model(vp.LogGARCH(symmetric=True, zeros="floor")),
        ),
        ({"model": ["ewma:decay=none"]}, vp.Model(vp.EWMA(None))),
        ({"model": ["rolling-window:window=20"]}, vp.Model(vp.RollingWindow(20))),
        ({"model": ["log-acd"]}, vp.Model(vp.LogACD())),
        ({"model": ["ccc:asymmetric"], "arch": "2"}, vp.CCC(asymmetric=True, arch=2)),
        (
            {"shocks": ["skew-t"], "mean": "constant"},
            vp.Model(vp.GJR(), mean=vp.Constant(), shocks=vp.SkewT()),
        ),
        (
            {"shocks": ["t"], "ar": "1", "ma": "2"},
            vp.Model(vp.GJR(), mean=vp.ARMA(ar=1, ma=2), shocks=vp.StudentT()),
        ),
        (
            {"shocks": ["ged"], "regressor": ["m:0"], "in_mean": "log"},
            vp.Model(
                vp.GJR(), mean=vp.Constant(regressors={"m": 0}, in_mean="log"), shocks=vp.GED()
            ),
        ),
        (
            {"x": ["rv:1,2:variance", "monday:0:known", "NYSE:IBM", "a:1:3:squared"]},
            vp.Model(
                vp.GJR(),
                covariates={
                    "rv": vp.Covariate([1, 2], form="variance"),
                    "monday": vp.Covariate(0, known_in_advance=True),
                    "NYSE:IBM": 1,
                    "a:1": vp.Covariate(3, form="squared"),
                },
            ),
        ),
    ],
)
def test_the_options_reach_every_model(options, model):
    assert specs.one_model(Spec(**options)) == model


def test_several_series(volpm, quotes):
    found = volpm.json("fit prices.csv --model ccc:diagonal --column Close --column Yen")
    fit = vp.fit(vp.CCC(diagonal=True), vp.log_returns(quotes[["Close", "Yen"]]))
    assert found["params"] == pytest.approx(fit.params.to_dict())


def test_durations(volpm, y):
    events = pd.DataFrame({"duration": y**2 + 0.01, "direction": 2.0 * (y > 0) - 1})
    days = y.index[np.arange(len(y)) // 50]
    events.rename(columns=str.title).set_axis(days).to_csv("events.csv", index_label="Date")
    found = volpm.json("fit events.csv --model log-acd")
    assert found["params"] == pytest.approx(vp.fit(vp.LogACD(), events).params.to_dict())


def test_the_table_goes_to_csv(volpm):
    found = volpm.json("fit prices.csv --csv table.csv")
    table = pd.read_csv("table.csv", index_col="parameter")
    assert table["estimate"].to_dict() == pytest.approx(found["params"], rel=1e-12)
    assert table["std_error"].to_dict() == pytest.approx(found["std_errors"], rel=1e-12)
    assert pd.read_csv(io.StringIO(volpm("fit prices.csv --csv -").stdout)).shape == (4, 6)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.csv", "Cannot read 'absent.csv'"),
        ("prices.csv --column Clos", "Did you mean 'Close'?"),
        ("prices.csv --column Close --column Yen", "--model ccc"),
        ("prices.csv --model ccc --column Yen", "two or more series"),
        ("prices.csv --x sise", "Did you mean 'size'?"),
        ("prices.csv --x size:-1", "at least 0"),
        ("prices.csv --x size --x size:2", "named twice"),
        ("--model egrach", "Did you mean 'egarch'?"),
        ("--model gjr --model garch", "volpm select"),
        ("--model gjr:power=1", "Unknown option of gjr 'power'"),
        ("--model aparch:power", "needs a value"),
        ("--model egarch:invertible=no", "true or false"),
        ("--model ewma --arch 2", "Unknown option of ewma 'arch'"),
        ("--model ccc --shocks t", "normal shocks"),
        ("--arch one", "whole number"),
        ("--arch 100000", "above the limit"),
        ("--mean constant --ar 1", "--mean arma"),
        ("--shocks cauchy", "Unknown shock law"),
        ("--fixed beta", "NAME=NUMBER"),
        ("--fixed betta=0.9", "Did you mean 'beta'?"),
        ("--cov best", "Unknown kind of covariance"),
        ("--start never", "'sample', 'backcast'"),
        ("--draws 10", "Add --bayes"),
        ("--json --csv -", "both want standard output"),
        ("--save nowhere/fit.volpm", "does not exist"),
        ("--report .", "is a folder"),
        ("--save out --report out", "two outputs"),
    ],
)
def test_bad_input_is_one_line(volpm, line, cause):
    assert cause in volpm.error(f"fit {line}")


def test_bad_data_is_one_line(volpm, quotes):
    quotes[:5].to_csv("short.csv")
    quotes.assign(size=-quotes["size"]).to_csv("negative.csv")
    assert "Too few observations" in volpm.error("fit short.csv")
    assert "'size' is negative" in volpm.error("fit negative.csv --x size")


def test_bad_arguments_are_one_line(volpm):
    assert "--help" in volpm.error("fit --modle gjr", status=2)
    assert "--skip" in volpm.error("fit --skip some", status=2)


def test_a_warning_is_a_line_on_standard_error(volpm):
    result = volpm("fit prices.csv --kind percent --json")
    assert "Warning: Every value is positive" in result.stderr
    assert ".py:" not in result.stderr


def test_an_interrupt_leaves_no_traceback(volpm, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(vp, "fit", interrupt)
    assert volpm("fit", status=130).stdout == ""


@pytest.mark.parametrize("option", ["--csv", "--save", "--report"])
def test_an_input_is_never_overwritten(volpm, option):
    before = Path("prices.csv").read_bytes()
    Path("link.csv").symlink_to("prices.csv")
    Path("twin.csv").hardlink_to("prices.csv")
    for target in ("./prices.csv", "link.csv", "twin.csv"):
        assert "is an input" in volpm.error("fit prices.csv", option, target)
        assert "is an input" in volpm.error("fit --x-file prices.csv", option, target)
    assert Path("prices.csv").read_bytes() == before


def process(*arguments, **options):
    """A real process, and the top-level modules that it imported."""
    command = [sys.executable, "-X", "importtime", "-m", "volpm", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    lines = [line for line in done.stderr.splitlines() if line.startswith("import time:")]
    return done, {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


def test_help_loads_no_numerical_library():
    done, modules = process("fit", "--help")
    assert done.returncode == 0
    assert "typer" in modules
    assert not modules & {"numpy", "pandas", "pytensor", "llvmlite"}


def test_a_real_process_reads_standard_input_and_loads_little(volpm):
    with open("prices.csv") as redirected:
        done, modules = process("fit", "-", stdin=redirected)
    assert done.stdout == volpm("fit prices.csv").stdout
    assert "pandas" in modules
    assert not modules & {"pymc", "arviz", "matplotlib", "rich.console", "openpyxl", "loky"}
    with open("prices.csv") as redirected:
        done, _ = process("fit", "-", "--csv", "prices.csv", stdin=redirected)
    assert done.returncode == 1
    assert "is an input" in done.stderr


def test_version_and_examples(volpm):
    assert volpm("--version").stdout == f"volpm {vp.__version__}\n"
    for command in ("fit", "forecast", "backtest", "select", "simulate"):
        assert f"volpm {command} prices.csv" in volpm(f"{command} --help").stdout
        assert command in volpm("").stdout


def test_notes_have_their_codes_beside_them(volpm, y):
    found = volpm.json("fit prices.csv --column Close --start estimate --fixed beta=0.9")
    fit = vp.fit(vp.GJR(), y, start="estimate", fixed={"beta": 0.9})
    assert found["loglik"] == pytest.approx(fit.loglik)
    assert found["notes"] == list(fit.notes) and "fixed" in found["note_codes"]
    assert found["note_codes"] == [note.code for note in fit.notes]
