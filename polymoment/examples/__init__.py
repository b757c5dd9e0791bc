"""Ready-made problems. Each function builds a new one; those that need no arguments are also
available by name to `polymoment solve`.
"""

from typing import TYPE_CHECKING

from g2apm.core.extras import lazy_exports as _lazy_exports

_HOMES = {
    "six_hump_camel": ".polynomial",
    "motzkin": ".polynomial",
    "polynomial_recourse": ".recourse",
    "cubic_recourse": ".recourse",
    "induced_constraint": ".recourse",
    "known_moments": ".recourse",
    "bilinear_recourse": ".recourse",
    "ten_variable_recourse": ".recourse",
    "shipment": ".recourse",
    "shipment_scenarios": ".recourse",
    "two_scenarios": ".recourse",
    "newsvendor": ".robust",
    "cvar_portfolio": ".robust",
    "robust_interval": ".robust",
    "robust_disc": ".robust",
    "robust_triangle": ".robust",
    "robust_annulus": ".robust",
    "robust_portfolio": ".robust",
    "safe_order": ".robust",
    "sampled_portfolio": ".robust",
    "noisy_quadratic": ".parametric",
    "noisy_pendulum": ".parametric",
    "sensor_network": ".parametric",
    "SensorNetwork": ".parametric",
    "quartic_event": ".chance",
    "two_discs": ".chance",
    "shifted_ball": ".chance",
    "two_ellipsoids": ".chance",
    "portfolio": ".chance",
    "cheapest_portfolio": ".chance",
    "controller": ".chance",
    "centred_ball": ".chance",
}
__all__ = [*_HOMES]

if not TYPE_CHECKING:
    __getattr__ = _lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
