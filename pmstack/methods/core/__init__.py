"""What a method is, what it is given, and what is made of its answer."""

from pmstack.methods.core.by_score import select, softmax
from pmstack.methods.core.interface import Candidates, Method, Weights, WholeDataMethod, record_of
from pmstack.methods.core.local import as_frame
from pmstack.methods.core.weighted import EQUAL, MIXTURE, WeightedRecord, require_no_namesake
