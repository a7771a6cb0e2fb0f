import numpy as np
import pandas as pd
import pytest

import cmlekit as ck
from cmlekit.cli import main
from validation.designs import FORMULA


@pytest.fixture
def files(rows, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False, sep=";", decimal=",")
    table.to_csv("table.csv")
    return ["rows.csv", "table.csv", "--formula", FORMULA]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    "shift", [["--shift", "x1 + y"], ["--shift", "x1", "--shift", "external=y"]]
)
def test_compare_gives_the_librarys_numbers(shift, files, rows, table, tmp_path, capsys):
    expected = ck.compare(FORMULA, rows, table, shift="x1 + y")
    assert main(["compare", *files, *shift, "--out", "out.csv", "--plot", "forest.pdf"]) == 0
    printed = capsys.readouterr()
    assert printed.out.strip() == repr(expected)
    assert "cmlekit: warning: " in printed.err
    np.testing.assert_allclose(pd.read_csv("out.csv")["estimate"], expected.to_frame()["estimate"])
    assert (tmp_path / "forest.pdf").read_bytes().startswith(b"%PDF")
    assert main(["compare", *files, *shift, "--out", "out.nc"]) == 0
    assert repr(ck.load("out.nc")) == repr(expected)


def test_diagnose(files, tmp_path, capsys):
    assert (
        main(["diagnose", *files, "--form", "Y|X", "--out", "out.md", "--plot", "check.png"]) == 0
    )
    assert "compatibility   ok" in capsys.readouterr().out
    assert "| hull | ok |" in (tmp_path / "out.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--formula", "y ~ x9"], "no column 'x9'"),
        (["--family", "gamma"], "above 0"),
        (["--family", "normal"], "invalid choice"),
        (["--out", "rows.csv"], "would overwrite"),
        (["--out", "nowhere/out.csv"], "Cannot write"),
        (["--plot", "forest.doc"], "must end in"),
        (["--shift", "other=x1"], "no study 'other'"),
    ],
)
def test_bad_input_gives_one_line_and_a_status(extra, message, files, capsys):
    with pytest.raises(SystemExit) as stop:
        raise SystemExit(main(["compare", *files, *extra]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code != 0
    assert message in line
