"""Ways to weight models. Pass one as ``method=``, or subclass `Method` for your own."""

from pmstack.methods.aic import AIC
from pmstack.methods.bayes_stacking import BayesStacking
from pmstack.methods.bma import BMA
from pmstack.methods.candidates import Candidates
from pmstack.methods.hierarchical import HierarchicalStacking
from pmstack.methods.interface import Method, Weights
from pmstack.methods.pseudo_bma import PseudoBMA
from pmstack.methods.pseudo_bma_plus import PseudoBMAPlus
from pmstack.methods.reference_pseudo_bma import ReferencePseudoBMA
from pmstack.methods.selection import BestElpd, BestEvidence
from pmstack.methods.stacking import Stacking
from pmstack.methods.stacking_of_means import StackingOfMeans

__all__ = [
    "AIC",
    "BMA",
    "BayesStacking",
    "BestElpd",
    "BestEvidence",
    "Candidates",
    "HierarchicalStacking",
    "Method",
    "PseudoBMA",
    "PseudoBMAPlus",
    "ReferencePseudoBMA",
    "Stacking",
    "StackingOfMeans",
    "Weights",
]
