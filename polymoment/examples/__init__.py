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

if TYPE_CHECKING:
    from .chance import centred_ball as centred_ball
    from .chance import cheapest_portfolio as cheapest_portfolio
    from .chance import controller as controller
    from .chance import portfolio as portfolio
    from .chance import quartic_event as quartic_event
    from .chance import shifted_ball as shifted_ball
    from .chance import two_discs as two_discs
    from .chance import two_ellipsoids as two_ellipsoids
    from .parametric import SensorNetwork as SensorNetwork
    from .parametric import noisy_pendulum as noisy_pendulum
    from .parametric import noisy_quadratic as noisy_quadratic
    from .parametric import sensor_network as sensor_network
    from .polynomial import motzkin as motzkin
    from .polynomial import six_hump_camel as six_hump_camel
    from .recourse import bilinear_recourse as bilinear_recourse
    from .recourse import cubic_recourse as cubic_recourse
    from .recourse import induced_constraint as induced_constraint
    from .recourse import known_moments as known_moments
    from .recourse import polynomial_recourse as polynomial_recourse
    from .recourse import shipment as shipment
    from .recourse import shipment_scenarios as shipment_scenarios
    from .recourse import ten_variable_recourse as ten_variable_recourse
    from .recourse import two_scenarios as two_scenarios
    from .robust import cvar_portfolio as cvar_portfolio
    from .robust import newsvendor as newsvendor
    from .robust import robust_annulus as robust_annulus
    from .robust import robust_disc as robust_disc
    from .robust import robust_interval as robust_interval
    from .robust import robust_portfolio as robust_portfolio
    from .robust import robust_triangle as robust_triangle
    from .robust import safe_order as safe_order
    from .robust import sampled_portfolio as sampled_portfolio
else:
    __getattr__ = _lazy_exports(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
