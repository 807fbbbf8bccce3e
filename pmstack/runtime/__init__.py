"""Seeds, progress, cores, memory, executors and safe file writes. None knows of models."""

from pmstack.runtime.arrays import (
    SAMPLE_DIMS,
    Array,
    Draws,
    Floats,
    Mask,
    Positions,
    Seed,
    VarName,
    as_names,
    evenly_spaced,
    some_draws,
)
from pmstack.runtime.journal import Entry
from pmstack.runtime.seeds import Seeds, branch, digest
