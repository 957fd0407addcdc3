import json

import pytest
from helpers import results_in

from bsde_torch import models


def test_derivatives_are_printed_stored_and_added_to_an_older_folder(cli, tmp_path):
    words = ("model=gbm", "model.strike=100", "rtol=1e-2")
    assert cli("estimate", *words).status == 0
    older = results_in(tmp_path / "run")
    del older["settings"]["sensitivities"], older["settings"]["sensitivities_rtol"]
    (tmp_path / "run" / "results.json").write_text(json.dumps(older))

    done = cli("estimate", *words, "sensitivities=[strike]")
    assert done.status == 0 and "∂Y_0/∂strike" in done.out and "∂u/∂x[0]" in done.out
    results = results_in(tmp_path / "run")
    up, down = (
        m.solution(0.0, m.x0[None]) for m in (models.GBM(strike=k) for k in (100.01, 99.99))
    )
    truth, found = float(up - down) / 0.02, results["sensitivities"]["parameters"]["strike"]
    assert abs(found["value"] - truth) <= 2 * found["half_width"] <= 0.021 * abs(truth)
    assert results["estimate"] == older["estimate"]

    assert cli("estimate", *words, "sensitivities=[strike]").status == 0
    assert results_in(tmp_path / "run")["sensitivities"] == results["sensitivities"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("[rat]", "Did you mean 'rate'"),
        ("[dim]", "model.dim is a whole number"),
        ("3", "must list"),
    ],
)
def test_keys_without_a_derivative_are_refused(cli, names, message):
    done = cli("estimate", "model=basket_call", f"sensitivities={names}")
    assert done.status == 2 and message in done.err
