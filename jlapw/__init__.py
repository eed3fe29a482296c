import jax
jax.config.update("jax_enable_x64", True)
from jlapw.basis.basis import Basis
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model, FermiDirac, Gaussian
from jlapw.cycle.solver import Solver, Anderson
from jlapw.cycle.start import initial_state
from jlapw.cycle.step import scf_step
from jlapw.eigen.dense import Dense
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.lanczos import Lanczos
