"""Labelled observations, lining them up, and the two generations of ArviZ."""

from pmstack.data.alignment import Alignment
from pmstack.data.diagnoses import Diagnosis, Kind, Noted, imprecision
from pmstack.data.elpd_data import HeldOut
from pmstack.data.generations import Container, Groups
from pmstack.data.log_likelihood import valid_blocks
from pmstack.data.new_data import NewData, axis_key
from pmstack.data.observations import Observations
