"""Analysis of trajectories: radial distribution functions, diffusion, hydrogen bonds and their plots."""

from ..io.log import read_log
from ..io.reference import read_reference
from .diffusion import mean_square_displacement, self_diffusion
from .frames import read_frames
from .hydrogen_bonding import hydrogen_bonds
from .peaks import peak_table
from .plots import plot_rdf
from .rdf import RDF, compute_rdf

__all__ = [
    "RDF",
    "compute_rdf",
    "hydrogen_bonds",
    "mean_square_displacement",
    "peak_table",
    "plot_rdf",
    "read_frames",
    "read_log",
    "read_reference",
    "self_diffusion",
]
