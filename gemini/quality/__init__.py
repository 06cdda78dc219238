"""How well a reduction keeps distances, and which one suits the data."""

from gemini.quality.comparison import Comparison, Trial, compare
from gemini.quality.measures import Quality, intrinsic_dimension, measure
from gemini.quality.plots import plot_candidates, plot_distortion, plot_map

__all__ = [
    "Comparison",
    "Quality",
    "Trial",
    "compare",
    "intrinsic_dimension",
    "measure",
    "plot_candidates",
    "plot_distortion",
    "plot_map",
]
