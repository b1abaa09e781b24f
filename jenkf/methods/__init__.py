"""The samplers. Each is a pure `init` and `step` over a `Target`."""

from jenkf.methods.adaptive import AdaptiveSMCS
from jenkf.methods.base import AbstractMethod, Info, Particles, State
from jenkf.methods.enkf import EnKF
from jenkf.methods.enkf_smcs import EnKFSMCS
from jenkf.methods.enkf_smcs_wr import EnKFSMCSWR
from jenkf.methods.is_smcs import ISSMCS
from jenkf.methods.mh_smcs import MHSMCS
from jenkf.methods.tempered import TemperedSMCS

__all__ = [
    "ISSMCS",
    "MHSMCS",
    "AbstractMethod",
    "AdaptiveSMCS",
    "EnKF",
    "EnKFSMCS",
    "EnKFSMCSWR",
    "Info",
    "Particles",
    "State",
    "TemperedSMCS",
]
