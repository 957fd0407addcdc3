import csv
import io

from bsde_torch.report.text import Table, csv_text

NAME = r"a_b|<i>*x* 50% & $y$ \input{z}"


def test_names_stay_plain_text():
    table = Table("t", ["method"], [[NAME]])
    assert r"| a_b\|&lt;i&gt;\*x\* 50% &amp; &#36;y&#36; \\input\{z\} |" in table.markdown()
    assert r"50\% \& \$y\$ \textbackslash{}input\{z\}" in table.latex()
    rows = list(csv.DictReader(io.StringIO(csv_text([{"a": NAME, "b": "=1+1", "c": -2.0}]))))
    assert rows == [{"a": NAME, "b": "'=1+1", "c": "-2.0"}]


def test_a_wide_table_goes_on_below_and_drops_nothing():
    header = ["method", *(f"problem_{i}" for i in range(20))]
    table = Table("t", header, [["mine", *(f"{i}.25±0.75" for i in range(20))]])
    words = table.text().split()
    assert max(map(len, table.text().splitlines())) <= 80 and "continued" in words
    assert set(words) >= {*header, *table.rows[0]}
    assert table.latex().count(r"$\pm$") == 20 and table.latex().count(r"\begin{table}") > 1
