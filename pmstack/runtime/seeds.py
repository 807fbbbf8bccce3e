"""Random numbers that depend on the user's seed and on nothing else."""

import hashlib
from dataclasses import dataclass

import numpy as np

from pmstack.errors import InputError
from pmstack.runtime.arrays import Seed


@dataclass(frozen=True)
class Seeds:
    """Independent streams of random numbers, each named by its purpose and not by its turn."""

    entropy: int
    given: bool

    @classmethod
    def from_random_seed(cls, random_seed: Seed) -> "Seeds":
        try:
            entropy = int(np.random.default_rng(random_seed).integers(2**63))  # type: ignore[arg-type]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"random_seed must be a whole number of at least 0, a NumPy Generator or None, "
                f"not {random_seed!r}."
            ) from error
        return cls(entropy, random_seed is not None)

    def or_from(self, content: bytes) -> "Seeds":
        """Without a user's seed, one made from the work itself, so that a call can be resumed."""
        return self if self.given else Seeds(int.from_bytes(digest(content)), False)

    def sequence(self, purpose: str | bytes) -> np.random.SeedSequence:
        name = purpose.encode() if isinstance(purpose, str) else purpose
        return np.random.SeedSequence([self.entropy, int.from_bytes(digest(name))])

    def integer(self, purpose: str) -> int:
        return int(self.sequence(purpose).generate_state(1)[0])

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(self.sequence(purpose))


def branch(seed: int, purpose: str) -> int:
    """The seed of a stream that is independent of `seed`'s own, and of its neighbours'."""
    return Seeds(seed, True).integer(purpose)


def digest(data: bytes) -> bytes:
    """A hash that is the same in every process."""
    return hashlib.blake2b(data, digest_size=16).digest()
