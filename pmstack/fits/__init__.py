"""A fit: labelled data and a back end, checked against each other."""

from pmstack.fits.fit import Fit, as_fit, named_fits
from pmstack.fits.fit_data import FitData, Fits, line_up, opened
