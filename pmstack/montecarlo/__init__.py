"""Sums of logs, bridge sampling and Monte Carlo errors, on arrays only."""

from pmstack.montecarlo.dependence import Dependence
from pmstack.montecarlo.log_sums import log_mean_exp, log_mixture, log_sum_exp
from pmstack.montecarlo.precision import TOLERATED_MCSE, WANTED_MCSE, standard_error
