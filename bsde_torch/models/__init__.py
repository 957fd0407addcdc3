"""The catalogue, with the base classes of its equations."""

from bsde_torch.models.ambiguity import AmbiguousCall
from bsde_torch.models.contracts import AmericanPut, BarrierCall, ExitTime, MaxCall, ProductPut
from bsde_torch.models.coupled import BenderZhang, SmallNoiseRegulator
from bsde_torch.models.digital import Digital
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
from bsde_torch.problem.jumps import JumpFBSDE
from bsde_torch.problem.manufactured import Manufactured
from bsde_torch.problem.reflected import ReflectedFBSDE
from bsde_torch.problem.stopped import StoppedFBSDE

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
    "CallableNote",
    "CoupledFBSDE",
    "DefaultRisk",
    "Digital",
    "DividendCall",
    "ExitTime",
    "FisherKPP",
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
    "VasicekJumps",
    "Waves",
]  # fmt: skip
