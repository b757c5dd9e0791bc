"""Proofs of the bounds of two-stage linear programs."""

from .prove import prove
from .verify import verify

__all__ = ["prove", "verify"]
