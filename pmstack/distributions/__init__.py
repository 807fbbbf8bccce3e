"""An outcome's distribution at some rows, given each of some draws. All work on plain arrays."""

from pmstack.distributions.family import Classes, Family, Mixture, Numbered, Simulated
from pmstack.distributions.transformed import Transformed
