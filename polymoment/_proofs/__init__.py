"""Proofs of the lower bounds of polynomial and two-stage polynomial programs."""

from polymoment._proofs.prove import prove
from polymoment._proofs.verify import verify

__all__ = ["prove", "verify"]
