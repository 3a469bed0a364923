"""Random streams that depend on a seed and on what they are for, never on the order of work."""

import hashlib
from typing import TypeAlias

import numpy as np

from estlimits._tools.errors import InputError

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def as_sequence(rng: Seed) -> np.random.SeedSequence:
    """Turn any kind of seed into a SeedSequence. A generator is drawn from."""
    if isinstance(rng, np.random.SeedSequence):
        return rng
    if isinstance(rng, np.random.Generator):
        return np.random.SeedSequence(rng.integers(2**32, size=4).tolist())
    try:
        return np.random.SeedSequence(rng)
    except (TypeError, ValueError):
        raise InputError(f"a seed must be a whole number of at least 0, not {rng!r}") from None


def branch(parent: Seed, *labels: int | str) -> np.random.SeedSequence:
    """Derive the seed of an independent stream from only the parent and the labels."""
    parent = as_sequence(parent)
    key = [_number_for(label) if isinstance(label, str) else label for label in labels]
    return np.random.SeedSequence(parent.entropy, spawn_key=(*parent.spawn_key, *key))


def stream(parent: Seed, *labels: int | str) -> np.random.Generator:
    """Make the generator of an independent stream from only the parent and the labels."""
    return np.random.default_rng(branch(parent, *labels))


def _number_for(label: str) -> int:
    """Hash a label to a number that is the same in every process."""
    return int.from_bytes(hashlib.sha256(label.encode()).digest()[:8], "big")
