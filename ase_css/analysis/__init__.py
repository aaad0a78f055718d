"""Analysis of trajectories: radial distribution functions, diffusion, hydrogen bonds, spectra and protons."""

from ..io.log import read_log
from ..io.reference import read_reference
from .diffusion import mean_square_displacement, self_diffusion
from .frames import read_frames
from .hydrogen_bonding import hydrogen_bonds
from .lifetimes import hydrogen_bond_lifetime, reorientation_time
from .peaks import peak_table
from .plots import plot_rdf
from .protons import follow_protons
from .rdf import RDF, compute_rdf
from .spectra import infrared_spectrum, vibrational_dos

__all__ = [
    "RDF",
    "compute_rdf",
    "follow_protons",
    "hydrogen_bond_lifetime",
    "hydrogen_bonds",
    "infrared_spectrum",
    "mean_square_displacement",
    "peak_table",
    "plot_rdf",
    "read_frames",
    "read_log",
    "read_reference",
    "reorientation_time",
    "self_diffusion",
    "vibrational_dos",
]
