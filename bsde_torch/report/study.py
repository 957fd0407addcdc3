"""Everything that a convergence study leaves behind, besides results.json."""

from statistics import fmean

from rich.console import Console

from bsde_torch.backward.monitor import Reading
from bsde_torch.core.files import write_atomically
from bsde_torch.report.folder import Results, RunFolder
from bsde_torch.report.plots import png, publish, table_card
from bsde_torch.report.study_figures import order_card, study_figures
from bsde_torch.report.study_tables import error_rows, headline_table, study_tables
from bsde_torch.report.tensorboard_log import TensorBoardLog
from bsde_torch.report.text import csv_text


def log_reading(log: TensorBoardLog, group: str, steps: int, seed: int, reading: Reading) -> None:
    values = {name: getattr(reading, name) for name in ("loss", "held_out", "y0")}
    tags = {f"{group}training_{name}/N={steps} seed={seed}": v for name, v in values.items()}
    (log.course if group else log.scalars)(dict(tags), reading.iteration)


def log_level(log: TensorBoardLog, results: Results, steps: int) -> None:
    """A level's errors at step N, as means over its seeds, and its fits by date."""
    runs = [run for run in results["runs"] if run["steps"] == steps and run["status"] == "ok"]
    for name in dict.fromkeys(name for run in runs for name in run["errors"]):
        values = [run["errors"][name] for run in runs if run["errors"].get(name) is not None]
        log.scalars({f"errors/{name}": fmean(values) if values else None}, steps)
        exact = [
            run["budget"][name]["discretisation"]
            for run in runs
            if name in run.get("corrected", ())
        ]
        if exact and None not in exact:
            log.scalars({f"errors_of_the_scheme/{name}": fmean(exact)}, steps)
    for fit in [run["fit"] for run in runs[:1]]:
        for date, loss, held in zip(fit["dates"], fit["loss"], fit["held_out"], strict=True):
            log.scalars({f"fit_loss/N={steps}": loss, f"held_out_residual/N={steps}": held}, date)


def report_study(folder: RunFolder, log: TensorBoardLog, console: Console) -> None:
    results, tables = folder.results, study_tables(folder.results)
    write_atomically(folder.path / "errors.csv", csv_text(error_rows(results)))
    log.text("verdicts", "\n".join(table.markdown() for table in reversed(tables)))
    orders = {f"order/{name}": rate["order"] for name, rate in results["rates"].items()}
    log.hparams(results["settings"] | {"chosen": results["names"]}, orders)
    figures = study_figures(results)
    publish(figures, folder.path, log)
    # TensorBoard opens on the first tags in the alphabet, and can neither smooth nor clip these.
    log.image("convergence/0 all errors", png(table_card(headline_table(results))))
    for index, name in enumerate(results["rates"] if "orders" in figures else (), 1):
        log.image(f"convergence/{index} {name}", png(order_card(results, name)))
    for table in tables:
        table.print(console)
