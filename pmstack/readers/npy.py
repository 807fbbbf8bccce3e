"""NumPy's file of one array."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pmstack.readers.core import files
from pmstack.runtime import Array

SUFFIXES = (".npy",)


def recognises(path: Path) -> bool:
    return files.starts_with(path, b"\x93NUM")


def read(paths: Sequence[Path], var_names: Sequence[str]) -> Array:
    lazy = paths[0].stat().st_size >= files.LAZY_BYTES
    return np.asarray(np.load(paths[0], "r" if lazy else None, allow_pickle=False))
