"""Power-law processes and fields on intervals, boxes and discs, as NumPy arrays.

Only `to_function` communicates. Elsewhere each rank that calls computes the whole array, and one
seed gives all of them the same.
"""

from dolfinx_riesz.classical.exponents import alpha_from_hurst, hurst_from_alpha
from dolfinx_riesz.classical.fractional_difference import hosking
from dolfinx_riesz.classical.motion import fbm, fgn
from dolfinx_riesz.classical.series import riesz_series
from dolfinx_riesz.classical.sheets import polar_sheet, sheet
from dolfinx_riesz.classical.surface import fbs, fbs_disc
from dolfinx_riesz.classical.transfer import to_function

__all__ = [
    "alpha_from_hurst",
    "fbm",
    "fbs",
    "fbs_disc",
    "fgn",
    "hosking",
    "hurst_from_alpha",
    "polar_sheet",
    "riesz_series",
    "sheet",
    "to_function",
]
