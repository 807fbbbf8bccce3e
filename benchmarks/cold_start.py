"""Eight schools, two models, from files, in a new process with an empty compile cache."""

import os
import subprocess
import sys
import tempfile

import arviz as az

from benchmarks.measure import seconds

PROGRAMS = {
    "ArviZ": "import arviz as az; az.compare({n: az.from_netcdf(n + '.nc') for n in 'ab'})",
    "pmstack": "import pmstack; pmstack.compare({n: n + '.nc' for n in 'ab'})",
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, data in (("a", "centered_eight"), ("b", "non_centered_eight")):
            az.load_arviz_data(data).to_netcdf(f"{folder}/{name}.nc")

        def run(program: str) -> None:
            with tempfile.TemporaryDirectory() as cache:
                command = [sys.executable, "-W", "ignore", "-c", program]
                subprocess.run(
                    command, cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
                )

        times = {name: seconds(lambda p=program: run(p), 3) for name, program in PROGRAMS.items()}
    ratio = times["ArviZ"] / times["pmstack"]
    print(f"ArviZ {times['ArviZ']:.2f} s, pmstack {times['pmstack']:.2f} s: {ratio:.2f} times")


if __name__ == "__main__":
    main()
