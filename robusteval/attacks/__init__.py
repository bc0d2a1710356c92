"""Hard-label attacks: each is a generator for one image that sees only yes or no."""

import sys

from robusteval.attacks.adba import Adba
from robusteval.attacks.auto import Auto
from robusteval.attacks.base import Attack, Steps, Task, option
from robusteval.attacks.bayes import Bayes
from robusteval.attacks.boundary import Boundary
from robusteval.attacks.cgba import Cgba
from robusteval.attacks.geoda import GeoDA
from robusteval.attacks.guessing_smart import GuessingSmart
from robusteval.attacks.guided_drift import GuidedDrift
from robusteval.attacks.hop_skip_jump import HopSkipJump
from robusteval.attacks.lp_efficient import LpEfficient
from robusteval.attacks.opt import Opt
from robusteval.attacks.pars_opt import ParsOpt
from robusteval.attacks.pointwise import Pointwise
from robusteval.attacks.rays import RayS
from robusteval.attacks.registry import ATTACKS, make_attack
from robusteval.attacks.sign_opt import SignOpt
from robusteval.attacks.sparse_drift import SparseDrift
from robusteval.attacks.sparse_evo import SparseEvo
from robusteval.attacks.steps import starts, unimportance
from robusteval.attacks.steps.asking import ask, bisect, to_boundary, within
from robusteval.attacks.steps.starts import find_start
from robusteval.attacks.steps.unimportance import drop_unimportant
from robusteval.attacks.ttba import Ttba

ATTACKS |= {
    kind.name: kind
    for kind in (
        SparseDrift,
        GuidedDrift,
        Auto,
        LpEfficient,
        SignOpt,
        Opt,
        ParsOpt,
        Boundary,
        GuessingSmart,
        Bayes,
        HopSkipJump,
        Cgba,
        Ttba,
        GeoDA,
        RayS,
        Adba,
        SparseEvo,
        Pointwise,
    )
}
# Released import paths.
sys.modules |= {f"{__name__}.starts": starts, f"{__name__}.unimportance": unimportance}

__all__ = [
    "ATTACKS",
    "Adba",
    "Attack",
    "Auto",
    "Bayes",
    "Boundary",
    "Cgba",
    "GeoDA",
    "GuessingSmart",
    "GuidedDrift",
    "HopSkipJump",
    "LpEfficient",
    "Opt",
    "ParsOpt",
    "Pointwise",
    "RayS",
    "SignOpt",
    "SparseDrift",
    "SparseEvo",
    "Steps",
    "Task",
    "Ttba",
    "ask",
    "bisect",
    "drop_unimportant",
    "find_start",
    "make_attack",
    "option",
    "to_boundary",
    "within",
]
