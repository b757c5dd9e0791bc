"""Semidefinite programs in one standard form, their solvers, and bounds that hold."""

from polymoment._sdp.backends import choose_backends, require_memory, run_backend
from polymoment._sdp.problem import Cones, Sdp, SdpSolution, SdpStatus, Settings
from polymoment._sdp.sdpa import sdpa_text

__all__ = [
    "Cones",
    "Sdp",
    "SdpSolution",
    "SdpStatus",
    "Settings",
    "choose_backends",
    "require_memory",
    "run_backend",
    "sdpa_text",
]
