"""The parts of one step of `estimate`, each against a closed form."""

import math

import hard_cases
import pytest
import torch
from helpers import assert_honest
from problems import stopped, toy
from scipy.integrate import quad
from scipy.special import ndtr
from torch import distributions as laws

from bsde_torch import JumpFBSDE, estimate
from bsde_torch.checks.probe import prepare
from bsde_torch.core.random import Stream
from bsde_torch.estimation.pilot import terminal_law
from bsde_torch.estimation.routes import Request
from bsde_torch.estimation.steps import ExponentialEuler
from bsde_torch.expectations.fields import Fitted, Terminal
from bsde_torch.forward import Tamed
from bsde_torch.forward.chain import Chain
from bsde_torch.forward.dates import Place, TimeGrid
from bsde_torch.forward.steps import Euler
from bsde_torch.jumps.expectation import MarkSample, expected
from bsde_torch.jumps.marks import Marks
from bsde_torch.lattice.rule import Lattice
from bsde_torch.ridge.formula import Formula
from bsde_torch.ridge.regressor import Ridge

DOUBLE = torch.float64


def assert_mean(samples, truth, most_spread):
    spread = float(samples.std())
    assert spread < most_spread
    assert abs(float(samples.mean()) - truth) < 4 * spread / len(samples) ** 0.5


def test_a_linear_drift_is_followed_exactly():
    slope = torch.tensor([[-3.0, 1.0], [0.0, -0.5]], dtype=DOUBLE)
    equation = prepare(toy([1.0, 2.0], drift=lambda t, x: x @ slope.T), dtype=DOUBLE)
    law = ExponentialEuler().law(equation, 0.0, equation.starts(1), 0.1)
    assert torch.allclose(law.mean[0], (0.1 * slope).matrix_exp() @ equation.x0)
    flows = torch.stack([((k + 0.5) / 2000 * slope).matrix_exp() for k in range(200)])
    covariance, sigma = (flows @ flows.mT).mean(0), law.sigma[0]
    assert torch.allclose(sigma @ sigma.T, covariance, atol=0.01)  # Euler's is 0.25 off


@pytest.mark.parametrize(
    ("drift", "kind"), [(lambda t, x: -2 * x, ExponentialEuler), (lambda t, x: x - x**3, Tamed)]
)
def test_only_a_nearly_linear_drift_is_followed(drift, kind):
    model = stopped(0.0, drift=drift, distance=lambda t, x: 3 - x[:, 0])
    assert type(Request(prepare(model)).gaussian_step) is kind


def test_a_drift_that_is_clamped_outside_the_domain_counts_as_linear():
    assert type(Request(prepare(hard_cases.bates()[0])).gaussian_step) is ExponentialEuler


def test_a_centred_grid_reads_the_middle_of_what_is_left_of_a_step():
    grid = TimeGrid.even(1.0, 2).centred()
    assert [grid.clock(1, share) for share in (0.0, 0.5, 1.0)] == [0.75, 0.875, 1.0]


def step_at_a_barrier(depth, paths):
    """From `depth` standard deviations inside, to a continuation value of 1."""
    equation = prepare(stopped([1.0, 0.0], 2.0, distance=lambda t, x: x[:, 0]), dtype=DOUBLE)
    x = torch.tensor([[depth, 0.0]], dtype=DOUBLE).repeat(paths, 1)
    zeros = x.new_zeros
    one = {"centre": zeros(2), "c": zeros(()) + 1, "g": zeros(2), "hessian": zeros(2, 2)}
    one |= {"w": zeros(2, 0), "b": zeros(0), "a": zeros(0)}
    chain, draws = Chain(equation, Euler(), TimeGrid.even(2.0, 2)), Stream(x, "draws")
    return Formula(chain, Place(0, 0.0), x, Fitted(Ridge(), one), draws.normal(1, paths, 2), 4)


@pytest.mark.parametrize("depth", [0.1, 1.0, 2.5])
def test_a_sample_that_is_cut_at_the_barrier_has_little_noise(depth):
    assert_mean(step_at_a_barrier(depth, 4000).y_mean, 2 * ndtr(depth) - 1, 2e-3)


@pytest.mark.parametrize("depth", [0.0, 0.3, 1.0, 8.0])
def test_the_time_before_an_exit(depth):
    truth = quad(lambda t: 2 * ndtr(depth / t**0.5) - 1, 0, 1)[0]
    assert float(step_at_a_barrier(depth, 1).time_inside) == pytest.approx(truth, abs=1e-5)


def test_the_rule_for_a_chain_of_marks_is_unbiased_for_any_function_of_them():
    like = torch.zeros(1, dtype=DOUBLE)
    counts = torch.full((8, 20_000), 3)
    marks, weights = Marks(laws.Exponential(1.0), like).rule_for_sums(Stream(like, "sums"), counts)
    first, second, third = marks[..., 0].unbind(2)
    assert_mean(
        (weights * (first + second + third)).sum(0), 3.0, (3 / 8) ** 0.5 / 2
    )  # half a sample's
    assert_mean((weights * first.square() * (second > 1)).sum(0), 2 / math.e, 1.5)


@pytest.mark.parametrize("split", [False, True])
def test_a_mean_over_jumps_is_unbiased(split):
    given = {"intensity": 4.0, "marks": laws.Normal(0.5, 0.6)}
    methods = {"jump": lambda t, x, mark: mark[:, None], "driver": lambda t, x, y, z, u: 0 * y}
    equation = prepare(toy(kind=JumpFBSDE, given=given, **methods))
    chain, x = Chain(equation, Euler(), TimeGrid.even(1.0, 16)), equation.starts(4000)
    of_a_jump = torch.tensor(0.5j - 0.18).exp()
    of_a_step = ((4 * (of_a_jump - 1) - 0.5) / 16).exp()
    draws, marks = Lattice.draw(chain, Stream(x, "draws"), 1, len(x)), Stream(x, "marks")
    rules = 32, MarkSample(marks, 6, split=split)
    step = expected(Lattice, chain, Place(0, 0.0), x, Terminal(equation), draws, *rules)
    assert_mean(step.y_mean, float(of_a_step.imag), 3e-3)  # a hundredth of the spread of Y
    jump_term = float((4 * (of_a_jump - 1) * of_a_step).imag)
    assert_mean(step.z[:, -1], jump_term, 0.1)


@pytest.mark.parametrize("steps", [16, 32, 64])
def test_a_payoff_that_few_pilot_paths_meet_does_not_call_for_shorter_steps(steps):
    equation = prepare(toy(terminal=lambda x: (x[:, 0] > 2.6).to(x)))
    law = terminal_law(Chain(equation, Euler(), TimeGrid.even(1.0, steps)))
    assert law.spread > 0 and law.last_step_share == 0


def test_a_payoff_that_is_settled_in_the_last_step_does():
    equation = prepare(toy(drift=lambda t, x: -12 * x))
    assert terminal_law(Chain(equation, Euler(), TimeGrid.even(1.0, 16))).last_step_share > 0.5


def test_marks_that_all_states_share_never_spoil_the_jump_term():
    given = {"intensity": 0.5, "marks": laws.Normal(1.0, 0.3)}
    methods = {"jump": lambda t, x, mark: mark[:, None], "driver": lambda t, x, y, z, u: 0 * y}
    methods |= {"drift": lambda t, x: -x, "terminal": lambda x: x[:, 0]}
    equation = prepare(toy(kind=JumpFBSDE, given=given, **methods))
    chain, x = Chain(equation, Euler(), TimeGrid.even(2.0, 16)), equation.starts(1)
    draws = Lattice.draw(chain, Stream(x, "draws"), 1, 1)
    for seed in range(100):  # a few of which would draw a step with several jumps
        rules = 32, MarkSample(Stream(x, seed), 10, shared=True, split=True)
        step = expected(Lattice, chain, Place(0, 0.0), x, Terminal(equation), draws, *rules)
        assert float(step.z[0, -1]) == pytest.approx(0.5 * (1 - 1 / 8), rel=0.05)


@pytest.mark.parametrize("geometric", [False, True])
def test_steps_are_taken_where_a_digital_has_a_flat_edge(geometric):
    def terminal(x):
        return ((x.log().mean(1).exp() if geometric else x.mean(1)) > 1.1).to(x)

    model = toy([1.0] * 3, 2.0, diffusion=lambda t, x: 0.3 * x, terminal=terminal)
    assert Request(prepare(model)).gaussian_step.logs == geometric
    if geometric:
        truth = ndtr(-(math.log(1.1) + 0.09) / math.sqrt(0.06))
        assert_honest(estimate(model, 2e-3), truth, 2e-3)
