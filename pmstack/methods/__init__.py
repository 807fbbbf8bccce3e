"""Ways to weight models. Pass one as ``method=``, or subclass `Method` for your own."""

from pmstack.methods.interface import Candidates, Method, Weights
from pmstack.methods.pseudo_bma import PseudoBMA
from pmstack.methods.pseudo_bma_plus import PseudoBMAPlus
from pmstack.methods.stacking import Stacking

__all__ = ["Candidates", "Method", "PseudoBMA", "PseudoBMAPlus", "Stacking", "Weights"]
