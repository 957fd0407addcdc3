"""The schemes that train one network on whole paths. A new one writes a loss."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn
from torch.nn.functional import silu

from bsde_torch.backward.base import Level, Method, Scheme
from bsde_torch.backward.functions import Result
from bsde_torch.core.calculus import grad_of_sum, leaf
from bsde_torch.core.errors import InputError, Mismatch, unwritten, whole_number
from bsde_torch.core.lazy import Lazy
from bsde_torch.equation.base import Equation
from bsde_torch.problem.base import FBSDE
from bsde_torch.regressors.base import spread
from bsde_torch.regressors.dense import Layers
from bsde_torch.training.networks import NetworkFunctions, holds_a_network
from bsde_torch.training.path_fit import PathFit
from bsde_torch.training.paths import PILOT_PATHS, PathBatch
from bsde_torch.training.phase import Phase
from bsde_torch.training.scheme import WEIGHT_COPIES, TrainedScheme
from bsde_torch.training.settings import Usual, default_of
from bsde_torch.training.value import Value, terminal_has_kinks, terminal_is_a_fair_start

if TYPE_CHECKING:
    from bsde_torch.training.lightning_module import PathModule

_ROOMS = Lazy({"general": "general.method.GeneralMethod"})
_RESULT_PATHS = 1024  # enough for the box of the fitted states, and for a held-out miss


class PathScheme(TrainedScheme):
    """Write `loss`, or `phases`; and for another architecture, `network` and `evaluate`.

    The paths, scaling, seeding, optimiser, logging, checkpoints and saving are done for it.

    Args:
        iterations: Steps of the optimiser.
        batch: Paths in each. The default, or "auto", is 16 times as many on a GPU.
        rate: The first learning rate. It falls to zero like a cosine.
        width: Units in each hidden layer of the default network.
        depth: Its hidden layers.
        seconds: The time to train for, in the place of `iterations`.
        optimizer: Called as `optimizer(parameters, lr=rate)`; by default Adam.
        exact_terminal: Whether the default network is Φ + (T − t) × its body, or is drawn to Φ
            by `terminal_penalty`. None means the first, if Φ is continuous, has a gradient, and is
            a fair first guess of u at earlier times.
    """

    takes_jumps = takes_coupling = takes_warm_start = True
    #: Of the default network's body.
    activation: Callable[[Tensor], Tensor] = staticmethod(silu)

    def __init__(
        self,
        iterations: int = 2000,
        batch: int = Usual(16),
        rate: float = 1e-2,
        width: int = 64,
        depth: int = 2,
        *,
        seconds: float | None = None,
        optimizer: Callable[..., Any] | None = None,
        exact_terminal: bool | None = None,
    ) -> None:
        batch = default_of(type(self), "batch") if str(batch) == "auto" else batch
        whole_number("scheme.batch", batch, 2)
        super().__init__(iterations, batch, rate, seconds, optimizer)
        self.width = whole_number("scheme.width", width, high=10_000)
        self.depth = whole_number("scheme.depth", depth, high=100)
        if not isinstance(exact_terminal, bool | None):
            raise InputError(
                f"scheme.exact_terminal must be true, false or null, got {exact_terminal!r}."
            )
        self.exact_terminal = exact_terminal

    def loss(self, network: nn.Module, paths: PathBatch) -> Tensor:
        """The number to minimise on one batch, as a 0-d tensor."""
        raise unwritten(self, "loss", "network, paths")

    def phases(self, network: nn.Module) -> list[Phase]:
        """The minimisations to make in turn. By default there is one, of `loss`."""
        return [Phase(self.loss)]

    def network(self, paths: PathBatch) -> nn.Module:
        """The module to train. `paths` is a sample, for shapes and scales."""
        source = paths.source
        if self.exact_terminal and not source.smooth_terminal:
            raise Mismatch(
                f"exact_terminal=true differentiates Φ, and that of {source.equation.name} is "
                "discontinuous or has no gradient; use exact_terminal=false."
            )
        layers = source.method.regressor.layers()
        exact = self.exact_terminal
        if exact is None:
            exact = source.smooth_terminal and self.suits_exact_terminal(paths)
            exact = exact and (source.of_format_1 or terminal_is_a_fair_start(paths))
            exact = exact and not (source.reads_hessian and terminal_has_kinks(paths))
        layers = layers or Layers([self.width] * self.depth, self.activation)
        return (source.value_type or Value)(layers, paths, exact)

    def suits_exact_terminal(self, paths: PathBatch) -> bool:
        """Whether this loss can take Φ, which has a gradient, as a part of u by default."""
        return True

    def evaluate(self, network: nn.Module, paths: PathBatch) -> tuple[Tensor, Tensor]:
        """Y, (N + 1, batch), and Z, (N, batch, q). By default they are u and σ*∇u.

        Under jumps, Z has the jump term for a last column, as `paths.dw` has its multiplier.
        """
        x = leaf(paths.x)
        y = network(paths.t[:, None].expand(x.shape[:2]), x)
        z = paths.z_from_gradient(grad_of_sum(y, x, keep_graph=True)[:-1])
        return y, paths.with_jump_term(network, y[:-1], z)

    def terminal_penalty(self, network: nn.Module, paths: PathBatch) -> Tensor:
        """|u(T) − Φ|² + |∇u(T) − ∇Φ|², which is added to the loss unless u meets Φ exactly.

        ∇ is taken in the standardised states, and is left out where Φ is discontinuous.
        """
        x = leaf(paths.x[-1])
        y = network(paths.t[-1].expand(len(x)), x)
        penalty = (y - paths.terminal).square().mean()
        if not paths.source.smooth_terminal:
            return penalty
        miss = grad_of_sum(y, x, keep_graph=True) - paths.source.equation.terminal_guess(x)[1]
        scale = network.scale if isinstance(network, Value) else spread(paths.x[-1])
        return penalty + (miss * scale).square().sum(1).mean()

    def lightning_module(self, model: FBSDE, steps: int | None = None, **keys: Any) -> "PathModule":
        """This method on one model, for your own `lightning.Trainer`.

        `keys` are those of `solve`. After `Trainer.fit`, its `solution()` gives the `Solution`.
        """
        # Lightning takes seconds to import, so only a caller of this method waits for it.
        from bsde_torch.training.lightning_module import PathModule

        return PathModule(self, model, steps, **keys)

    def overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(PathScheme, name)

    @property
    def pathwise(self) -> bool:
        return self.overrides("evaluate")

    def check(self, method: Method) -> None:
        super().check(method)
        if not (self.overrides("loss") or self.overrides("phases")):
            raise unwritten(self, "loss", "network, paths")

    def default_paths(self, equation: Equation) -> int:
        return _RESULT_PATHS

    def memory(self, method: Method, steps: int) -> float:
        """For the pilot's paths and the weights. A batch's graph is measured on the loss."""
        equation = method.equation
        paths = max(method.paths, PILOT_PATHS)
        states = paths * (
            (steps + 1) * (3 * equation.dim + 4 * equation.noise_dim) + equation.sigma_size
        )
        return equation.x0.element_size() * (
            states + WEIGHT_COPIES * self._weights(equation, steps)
        )

    def _weights(self, equation: Equation, steps: int) -> int:
        return self.width * (equation.dim + (self.depth - 1) * self.width)

    def fits_z(self, method: Method) -> bool:
        return False

    def _method_type(self, equation: Equation) -> Any:
        # Its paths follow a frozen copy of u, as those of a general equation do.
        return _ROOMS["general"] if equation.feeds_back else equation.method_type

    def _functions_type(self, result: Result) -> Any:
        return NetworkFunctions if holds_a_network(result) else None

    def fit_of(self, level: Level) -> PathFit:
        return PathFit(self, level)

    def solve(self, level: Level) -> Result:
        with self._last_fit.replaced(self):
            return self.fit_of(level).train()


def is_pathwise(scheme: Scheme) -> bool:
    """Whether it gives Y and Z along whole paths only, and has no function u(t, x)."""
    return isinstance(scheme, PathScheme) and scheme.pathwise
