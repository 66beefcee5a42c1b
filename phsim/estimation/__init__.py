"""Fitting models to data, and estimating their states from measurements."""

from phsim.estimation.estimate import Estimate
from phsim.estimation.experiment import Experiment
from phsim.estimation.fitting import fit
from phsim.estimation.kalman import KalmanFilter
from phsim.estimation.result import Fit
from phsim.estimation.storage import load_fit

__all__ = ["Estimate", "Experiment", "Fit", "KalmanFilter", "fit", "load_fit"]
