"""Slips in a user's config files are refused by their cause."""

from pathlib import Path

import pytest
from helpers import events_in
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

HEADER = "# @package _global_\n"


@pytest.mark.parametrize(
    ("file", "text", "expected"),
    [
        ("experiment/own.yaml", "steps: 2\n", "`# @package _global_`; add it"),
        ("experiment/own.yaml", f"# Mine.\n{HEADER}steps: 2\n", "move it above"),
        ("experiment/own.YAML", f"{HEADER}steps: 2\n", "must end in .yaml, in lower case"),
        ("experiment/own.yaml", f"{HEADER}steps: '2'\n", "write it without quotes"),
        ("model/own.yaml", "_target_: bsde_torch.models.GBM\nsigma: '0.2'\n", "without quotes"),
    ],
)
def test_the_cause_is_named(cli, file, text, expected):
    path = Path("mine", file)
    path.parent.mkdir(parents=True)
    path.write_text(text)
    done = cli("train", "--config-dir", "mine", f"{path.parent.name}=own")
    assert done.status == 2 and expected in " ".join(done.err.split())


def test_hparams_follow_a_raised_budget(cli, undrawn):
    words = ("model=logistic", "scheme=additive", "steps=1", "errors=[y0]", "eval_paths=16")
    for iterations in (2, 3):
        cli("train", *words, f"scheme.iterations={iterations}")
    content = events_in("run").PluginTagToContent("hparams")["_hparams_/session_start_info"]
    settings = HParamsPluginData.FromString(content).session_start_info.hparams
    assert settings["scheme.iterations"].number_value == 3
