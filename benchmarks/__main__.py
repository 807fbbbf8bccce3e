"""Run the named benchmarks, or all, each in a new process."""

import platform
import subprocess
import sys
from importlib.metadata import version

from pmstack.runtime.machine import usable_cores

NAMES = [
    "real_path",
    "waiting",
    "panels",
    "loo",
    "compare",
    "weights",
    "cold_start",
    "scaling",
    "large",
    "refits",
    "crps",
    "moment_matching",
    "accuracy",
    "marginal_gp",
    "prediction",
    "questions",
    "metrics",
    "calibration",
    "forecasts",
]

packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "arviz", "numpy", "numba"))
print(f"Python {platform.python_version()}, {packages}; {usable_cores()} cores", flush=True)
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}", flush=True)
    subprocess.run([sys.executable, "-W", "ignore", "-m", f"benchmarks.{name}"], check=True)
