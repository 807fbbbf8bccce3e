"""What the schemes share: estimates, their diagnoses, and the running of refits."""

from pmstack.cv.core.estimate import Estimate, Points, as_given, merge
from pmstack.cv.core.held_out_draws import Predictive
from pmstack.cv.core.jobs import Job
from pmstack.cv.core.record import Record
from pmstack.cv.core.scheme import Plan, Scheme, Study, cross_validate
