"""Draws the manual's figures that no command does, and prints the orders in them."""

import re

from common import ROOT
from matplotlib.figure import Figure

from bsde_torch import convergence, models

FIGURES = ROOT / "docs" / "figures"


def two_slopes() -> None:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axis = figure.add_subplot(xlabel="N", ylabel="e_p", title="digital")
    for spacing in ("even", "graded"):
        study = convergence(models.Digital(), spacing=spacing, errors=["e_p"])
        steps, errors = zip(*((run.steps, run.errors["e_p"]) for run in study.runs), strict=True)
        axis.loglog(steps, errors, "o-", label=f"{spacing}: order {study.rates['e_p'].order:.2f}")
        print(spacing, errors, study, sep="\n")
    axis.legend()
    figure.savefig(FIGURES / "graded.png")


def from_page(page: str, **files: str) -> None:
    """`files` gives the file of each figure, by the name of its variable."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S):
        exec(block, names)
    for variable, name in files.items():
        names[variable].savefig(FIGURES / name)


if __name__ == "__main__":
    from_page("tutorial.md", figure="tutorial.png")
    from_page("events.md", figure="exercise.png")
    from_page("control.md", figure="control.png")
    kinds = ("system", "coupling", "hessian", "mean")
    from_page("general.md", **{f"of_{kind}": f"general_{kind}.png" for kind in kinds})
    two_slopes()
