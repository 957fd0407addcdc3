import importlib
import os
import sys
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from bsde_torch.cli import app
from bsde_torch.report import plots

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are made and not rendered, for a test whose figures another test renders."""
    blank = SimpleNamespace(print_png=lambda file: file.write(bytes(24)))  # as long as a header
    monkeypatch.setattr(plots, "FigureCanvasAgg", lambda figure: blank)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in a temporary folder, with its results in ./run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(command, *words):
        words = [str(word) for word in words]
        flags = next(
            (i for i, word in enumerate(words) if not word.startswith("-") and "=" in word), 0
        )
        if not any(word.startswith("hydra.run.dir") for word in words):
            words.insert(flags, "hydra.run.dir=run")
        monkeypatch.setattr(sys, "argv", [command, *words])
        status = 0
        try:
            app.main(
                command, getattr(importlib.import_module(f"bsde_torch.cli.{command}"), command)
            )
        except SystemExit as stop:
            status = stop.code
        finally:
            os.environ.pop("HYDRA_FULL_ERROR", None)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
