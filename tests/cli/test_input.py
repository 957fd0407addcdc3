from pathlib import Path

import pytest
import torch
from helpers import numbers, options


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("train steps=0", "steps must be a positive integer"),
        ("train steps=[8,-4]", "steps must be a positive integer"),
        ("train steps=2.5", "steps must be a positive integer"),
        ("train steps=[8,8]", "repeated"),
        ("train steps=[]", "steps must be"),
        ("train steps=1000000000", "limit"),
        ("train steps=[8,", "Cannot read steps=[8,"),
        ("train steps=8,16", "list"),
        ("train model.horizon=0", "horizon must be greater than 0"),
        ("train model.sigma=abc", "sigma must be a finite number"),
        ("train p=0.5", "p must be at least 1"),
        ("train seed=-1", "seed"),
        ("train repeats=0", "repeats"),
        ("train model=keplr", "Did you mean 'kepler'"),
        ("train stepz=8", "Did you mean 'steps'"),
        ("train +stepz=8", "Did you mean 'steps'"),
        ("train model.sigam=1", "Did you mean 'model.sigma'"),
        ("train +model.colour=1", "colour"),
        ("train targets=quadratur", "Did you mean 'quadrature'"),
        ("train errors=[y_stong]", "Did you mean 'y_strong'"),
        ("train model=torus forward=milstein", "commuting"),
        ("train model=torus forward=exact", "exact step"),
        ("train scheme=dbdp2 regressor=grid", "regressor=mlp"),
        ("train paths=900000000", "lower paths"),
        ("train model=hjb model.dim=10000000", "limit"),
        ("train model=torus nodes=5000", "lower nodes"),
        ("train start=box", "start.low"),
        ("train start=box start.low=[1,2] start.high=3", "coordinates"),
        ("train trainer.precision=16-mixed", "precision"),
        ("train spacing=gradd", "Did you mean 'graded'"),
        ("train model=american_put scheme=deep_bsde", "early exercise"),
        ("train model=max_call steps=4", "too few"),
        ("train regressor=network", "regressor.factory"),
        ("train model=hjb limit_law=true", "solution"),
        ("train --multirun seed=0,1 trainer.devices=2 trainer.strategy=ddp", "multirun"),
        ("estimate rtol=-1", "rtol"),
        ("estimate max_seconds=0", "max_seconds"),
        ("compare schemes=[explict]", "Did you mean 'explicit'"),
        ("compare schemes=[dbdp2] regressor=grid", "regressor=mlp"),
        ("compare folders=[nowhere]", "nowhere"),
    ],
)
def test_bad_input_gets_a_line_or_two(cli, words, expected):
    done = cli(*words.split())
    assert done.status == 2 and expected in done.err
    assert len(done.err.splitlines()) <= 2
    assert not Path("run").exists()


@pytest.mark.skipif(
    torch.cuda.is_available() or torch.backends.mps.is_available(), reason="has a GPU"
)
def test_no_gpu(cli):
    (line,) = cli("train", "trainer.accelerator=gpu").err.splitlines()
    assert "no GPU" in line


@pytest.mark.parametrize("command", ["train", "estimate", "compare"])
def test_help_lists_the_models(cli, command):
    text = cli(command, "--help").out
    assert text.startswith(f"bsde-{command}:")
    assert all(name in text for name in options("model"))


TEXT = (
    "# @package _global_\n# volatilité\nmodel:\n  _target_: bsde_torch.models.GBM\n  sigma: 2e-1\n"
)


def run_with(cli, content, folder):
    path = Path("données", "model", "mine.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    words = ("model=mine", "steps=1", "eval_paths=16", "errors=[y0]", f"hydra.run.dir={folder}")
    return cli("train", "--config-dir", "données", *words)


def test_yaml_as_people_save_it(cli, undrawn):
    assert run_with(cli, TEXT.encode(), "clean").status == 0
    for encoding, newline in (("utf-8-sig", "\n"), ("utf-16", "\n"), ("cp1252", "\r\n")):
        content, folder = TEXT.replace("\n", newline).encode(encoding), f"résumé_{encoding}"
        assert run_with(cli, content, folder).status == 0, encoding
        assert numbers(folder) == numbers("clean"), encoding


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (TEXT.encode("utf-16-le"), "UTF-16"),
        (TEXT.replace("  sigma", "\tsigma").encode(), "line 5"),
        (b"a:\xc2\xa01\nb: 2\n", "no-break space"),
        (b"sigma: 0.2\n", "_target_"),
        (b"_target_: nowhere.Mine\n", "current folder"),
    ],
)
def test_yaml_that_cannot_be_read(cli, content, expected):
    done = run_with(cli, content, "run")
    assert done.status == 2 and expected in done.err
