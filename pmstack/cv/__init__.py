"""Ways to get held-out densities from a fit. Pass one as ``cv=``."""

from pmstack.cv.future import LeaveFutureOut
from pmstack.cv.groups import LeaveGroupOut
from pmstack.cv.kfold import KFold
from pmstack.cv.loo import LOO
from pmstack.cv.rolling import RollingOrigin
from pmstack.cv.waic import WAIC

__all__ = ["LOO", "WAIC", "KFold", "LeaveFutureOut", "LeaveGroupOut", "RollingOrigin"]
