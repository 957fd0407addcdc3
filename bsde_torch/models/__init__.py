"""The catalogue of built-in models, with the base classes of its equations.

A model takes its parameters as keywords, all of which have defaults. These have one meaning
throughout, and each class explains its others:

- `dim` is the dimension d of X, and `horizon` is T.
- `x0` is the start. Beside a `dim`, it is one number for every coordinate or a list of d numbers.
- `mu` and `sigma` are the drift μ and the volatility σ of each coordinate.
- `rate` is the interest rate r, and `strike` is the strike K.
- `seed` fixes the model's random matrices, apart from the seed of any solver.

The methods have the shapes of `FBSDE`'s. A parameter that is not finite or is out of its range
raises `InputError`, which names it. Where u has a closed form it is `solution(t, x)`, and where
only Y_0 is known it is `known_value()`. A tabulated value is dropped once a parameter is changed.
Σz is the sum of the components of z, and "manufactured with g" refers to `Manufactured`.
"""

from typing import TYPE_CHECKING

from bsde_torch.core.lazy import lazy_exports

if TYPE_CHECKING:
    from bsde_torch.contracts.reflected import ReflectedFBSDE
    from bsde_torch.contracts.stopped import StoppedFBSDE
    from bsde_torch.general.model import GeneralFBSDE
    from bsde_torch.jumps.model import JumpFBSDE
    from bsde_torch.models.ambiguity import AmbiguousCall
    from bsde_torch.models.contracts import AmericanPut, BarrierCall, ExitTime, MaxCall, ProductPut
    from bsde_torch.models.coupled import BenderZhang, SmallNoiseRegulator
    from bsde_torch.models.digital import Digital
    from bsde_torch.models.drawn import Drawn
    from bsde_torch.models.general import (
        BurgersSystem,
        CreditAdjustment,
        Pontryagin,
        PriceImpact,
        UncertainVolatility,
    )
    from bsde_torch.models.hpw import HPWBounded, HPWUnbounded
    from bsde_torch.models.jumps import JumpWaves, Merton, VasicekJumps
    from bsde_torch.models.pricing import (
        GBM,
        Barenblatt,
        DefaultRisk,
        TwoRates,
        TwoRatesCall,
        TwoRatesSpread,
    )
    from bsde_torch.models.semilinear import (
        HJB,
        AllenCahn,
        Burgers,
        QuadraticGradient,
        ReactionDiffusion,
    )
    from bsde_torch.models.smooth import OU, Kepler, Logistic, Torus
    from bsde_torch.models.uneven import Basket, Heston, Regulator, Waves
    from bsde_torch.models.with_events import CallableNote, DividendCall, FisherKPP
    from bsde_torch.problem.base import FBSDE, KnownValue
    from bsde_torch.problem.coupled import CoupledFBSDE
    from bsde_torch.problem.manufactured import Manufactured

__all__ = [
    "FBSDE",
    "GBM",
    "HJB",
    "OU",
    "AllenCahn",
    "AmbiguousCall",
    "AmericanPut",
    "Barenblatt",
    "BarrierCall",
    "Basket",
    "BenderZhang",
    "Burgers",
    "BurgersSystem",
    "CallableNote",
    "CoupledFBSDE",
    "CreditAdjustment",
    "DefaultRisk",
    "Digital",
    "DividendCall",
    "Drawn",
    "ExitTime",
    "FisherKPP",
    "GeneralFBSDE",
    "HPWBounded",
    "HPWUnbounded",
    "Heston",
    "JumpFBSDE",
    "JumpWaves",
    "Kepler",
    "KnownValue",
    "Logistic",
    "Manufactured",
    "MaxCall",
    "Merton",
    "Pontryagin",
    "PriceImpact",
    "ProductPut",
    "QuadraticGradient",
    "ReactionDiffusion",
    "ReflectedFBSDE",
    "Regulator",
    "SmallNoiseRegulator",
    "StoppedFBSDE",
    "Torus",
    "TwoRates",
    "TwoRatesCall",
    "TwoRatesSpread",
    "UncertainVolatility",
    "VasicekJumps",
    "Waves",
]  # fmt: skip

__getattr__, __dir__ = lazy_exports(__name__)
