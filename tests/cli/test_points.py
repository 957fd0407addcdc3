"""`estimate points=FILE.csv`, and `compare reference=…`."""

import csv
from pathlib import Path

import pytest
import torch
from helpers import results_in

from bsde_torch import InputError, models
from bsde_torch.cli.points_file import read_points

PLAIN = "t,x1,x2\n0,1250.5,0.25\n0.5,-3,0.3\n"


def read(tmp_path, content, dim=2):
    (path := tmp_path / "points.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_points(path, dim)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        "sep=;\nt;x1;x2\n0;1.250,5;0,25\n0,5;-3;0,3\n",
        "Preise für März;;\n;;\nT ; x1 ; x2;\n0;1 250,5;25 %;\n\n0,5;-3;30%;\n;;\n".encode(
            "cp1252"
        ),
        ',x2,t,x1\n0,0.25,0,"1,250.5"\n1,3.0E-01,.5,−3\n',
    ],
)
def test_files_as_spreadsheets_save_them(tmp_path, content):
    found = read(tmp_path, content)
    assert (found.times, found.points) == ([0, 0.5], [[1250.5, 0.25], [-3, 0.3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,2\n", "no header with a column t"),
        ("t,x1\n0,1\n", "2 coordinates. Besides t it has 1: x1"),
        ("t,a,b\n0,1,NaN\n", "line 2: b is 'NaN'"),
        ("t,a,b\n# a comment\n0,1,2\n#N/A,1,2\n", "line 4: t is '#N/A'"),
        ("t,a,b\n0,1,2\n0,1\n", "line 3: b is empty"),
        ("t,a,b\n0,5,1,2\n", "separate the columns by semicolons"),
        ('t,a,b\n0,"1,250",2\n', "may be a decimal mark"),
        ("t,a,b\n", "0 points"),
        pytest.param("t,a,b\n" + "0,1,2\n" * 20_001, "20,001 points", id="too many"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_bad_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_command_writes_values_and_a_band(cli):
    Path("in.csv").write_text("t,x\n" + "".join(f"{t},{x}\n" for t in (0, 0.4) for x in (-1, 0, 1)))
    words = ("model=logistic", "points=in.csv", "rtol=1e-2")
    assert cli("estimate", *words).status == 0
    rows = list(csv.DictReader(Path("run/values.csv").read_text().splitlines()))
    assert len(rows) == 6 and Path("run/figures/values.png").exists()
    for row in rows:
        true = float(
            models.Logistic().solution(
                torch.tensor(float(row["t"])), torch.tensor([[float(row["x"])]])
            )
        )
        assert abs(float(row["value"]) - true) <= 2 * float(row["half_width"]) <= 0.021 * true
    stored = results_in("run")["points"]
    assert cli("estimate", *words).status == 0 and results_in("run")["points"] == stored
    Path("in.csv").write_text("t,x\n0,2\n")
    assert "holds other points" in cli("estimate", *words).err
    Path("in.csv").write_text("t,x\n0,2\n7,2\n")
    done = cli("estimate", *words)
    assert done.status == 2 and "line 3: t = 7 lies outside" in done.err


@pytest.mark.slow
def test_a_comparison_keeps_its_reference(cli, undrawn):
    words = (
        "model=two_rates_spread",
        "schemes=[explicit]",
        "steps=4",
        "repeats=1",
        "reference=1e-2",
    )
    assert "reference ±" in cli("compare", *words).out
    (row,) = results_in("run")["leaderboard"]
    assert row["u_reference"] <= 1e-2 and 0 < row["u_relative"] < 0.2
    assert cli("compare", *words).status == 0 and results_in("run")["leaderboard"] == [row]
