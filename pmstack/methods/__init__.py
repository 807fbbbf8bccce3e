"""Ways to weight models. Pass one as ``method=``, or subclass `Method` for your own."""

# One line registers a method. Its module's `NAMED` gives the strings that stand for it.
from pmstack.methods.aic import AIC as AIC
from pmstack.methods.bagged_stacking import BaggedStacking as BaggedStacking
from pmstack.methods.bayes_stacking import BayesStacking as BayesStacking
from pmstack.methods.bma import BMA as BMA
from pmstack.methods.core.interface import Candidates as Candidates
from pmstack.methods.core.interface import Method as Method
from pmstack.methods.core.interface import Weights as Weights
from pmstack.methods.fixed import Fixed as Fixed
from pmstack.methods.hierarchical import HierarchicalStacking as HierarchicalStacking
from pmstack.methods.pseudo_bma import PseudoBMA as PseudoBMA
from pmstack.methods.pseudo_bma_plus import PseudoBMAPlus as PseudoBMAPlus
from pmstack.methods.reference_pseudo_bma import ReferencePseudoBMA as ReferencePseudoBMA
from pmstack.methods.selection import BestElpd as BestElpd
from pmstack.methods.selection import BestEvidence as BestEvidence
from pmstack.methods.stacking import Stacking as Stacking
from pmstack.methods.stacking_of_means import StackingOfMeans as StackingOfMeans

__all__ = [name for name in dir() if name[0].isupper()]
