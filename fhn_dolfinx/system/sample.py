"""F′ in a few cells, and what it says of each field's scale and of the time scales."""

from mpi4py import MPI

import numpy as np

from ..geometry.shapes import scrambled
from ..model.kinetics import Kinetics
from ..parallel import collectively, largest
from ..space.diffusivity import Diffusivity
from ..space.discretisation import Discretisation
from ..space.tissue import Tissue

_CELLS = 64  # their eigenvalues cost about as much as a step on a small mesh
# A cell across which a field varies by more of its range lies in a front. Diffusion holds that
# together, though the kinetics alone are unstable there.
_FLAT = 0.1
# Turing's modes are sought at these γ k² of the slowest diffusion, over the fastest rate.
_WAVENUMBERS = np.geomspace(0.01, 1, 7)
_ROUNDING = 1e-12  # of a value, after some thousand operations
# Of the fastest rate: what rounding makes of the real part of a conserved or neutral mode.
_NEUTRAL = 1e-9


class JacobianSample:
    """The cells are the same on any number of ranks. All methods are collective."""

    def __init__(
        self, space: Discretisation, tissue: Tissue, kinetics: Kinetics, coefficients: np.ndarray
    ) -> None:
        """`coefficients` are those of the kinetics, at the nodes."""
        self._comm, self._kinetics, fields = space.comm, kinetics, tissue.equations.fields
        self._diffusing = sum(map(tissue.equations.diffuses, fields))
        domain = space.domain
        # The last node of a cell is the farthest inside it.
        nodes = space.dofs[: domain.owned_cells, -1]
        draws = scrambled(domain.cell_numbers[: domain.owned_cells]) / np.iinfo(np.uint64).max
        chosen = draws <= _CELLS / domain.global_cells
        for values in coefficients:  # a small region must not be missed
            for signed in (sign * values[nodes].astype(np.float32) for sign in (1, -1)):
                tied = signed == largest(self._comm, signed)
                chosen |= draws == largest(self._comm, draws[tied])
        cells = np.flatnonzero(chosen)
        self._dofs = space.dofs[cells]
        self._diffusion = np.zeros((len(cells), len(fields)))
        with collectively(self._comm):
            for row, name in enumerate(fields):
                along, _ = Diffusivity(tissue, name).along_and_across(domain.centre, cells)
                self._diffusion[:, row] = along[:, 0]

    def jacobians(self, state: np.ndarray, t: float) -> np.ndarray:
        """Of this rank's cells: (cells, rates, fields). What is not finite is left out."""
        jacobians = self._kinetics.jacobians(t, state, self._dofs[:, -1])
        return np.where(np.isfinite(jacobians), jacobians, 0)

    def lie_apart_from(self, numbers: np.ndarray) -> np.ndarray:
        """Which cells have no node with a number in a window."""
        return (numbers[self._dofs] < 0).all(axis=1)

    def scales(self, jacobians: np.ndarray, c: float, peaks: np.ndarray) -> np.ndarray:
        """Each field's peak, or what the others can make of it in a time c if that is more."""
        couplings = np.abs(_explicit_part(jacobians, c)).max(axis=0, initial=0)
        self._comm.Allreduce(MPI.IN_PLACE, couplings, op=MPI.MAX)
        np.fill_diagonal(couplings, 0)
        scales = np.maximum(peaks, couplings @ peaks)
        for _ in peaks:  # along a chain of fields that are still 0
            scales = np.where(scales > 0, scales, couplings @ scales)
        return scales

    def spectral_radii(
        self, jacobians: np.ndarray, state: np.ndarray, ranges: np.ndarray
    ) -> tuple[float, float]:
        """The largest |λ| of the kinetics; and of the modes that grow where the state is flat."""
        eigenvalues = np.linalg.eigvals(jacobians)
        fastest = np.abs(eigenvalues).max(axis=1, initial=0)
        variation = np.ptp(state[:, self._dofs], axis=2).T
        rounding = _ROUNDING * np.abs(state[:, self._dofs[:, -1]]).T
        flat = ((variation <= _FLAT * ranges + rounding) | (self._diffusion == 0)).all(axis=1)
        modes = [eigenvalues[flat]]
        if self._diffusing > 1:  # Turing's modes need diffusion
            diffusion = self._diffusion[flat]
            slowest = np.where(diffusion > 0, diffusion, np.inf).min(axis=1, keepdims=True)
            losses = (fastest[flat, None] * diffusion / slowest)[..., None] * np.eye(len(state))
            modes += list(
                np.linalg.eigvals(jacobians[flat] - np.multiply.outer(_WAVENUMBERS, losses))
            )
        growing = [np.abs(x[x.real > _NEUTRAL * fastest[flat, None]]) for x in modes]
        return largest(self._comm, fastest, 0), largest(self._comm, np.concatenate(growing), 0)

    def gains(self, jacobians: np.ndarray, c: float, *, has_diagonal: bool) -> tuple[float, float]:
        """The largest share of an error in e that a corrector passes on; and that of `exchange`."""
        if not has_diagonal:
            return largest(self._comm, c * np.abs(np.linalg.eigvals(jacobians)), 0), 0.0
        decays, loops = c * _decays(jacobians), largest(self._comm, exchange(jacobians, c), 0)
        # A stiff field follows that state, and so takes all of its error.
        return max(loops, largest(self._comm, (decays / (1 + decays)) ** 2, 0)), loops


def exchange(jacobians: np.ndarray, c: float) -> np.ndarray:
    """The gains of the loops that an implicit diagonal leaves explicit.

    Two fields in fast exchange have a large one: the diagonal alone then holds back their sum.
    An error that is fed back with the eigenvalue λ adds up to λ + λ² + … = λ/(1 − λ).
    """
    explicit = np.linalg.eigvals(_explicit_part(jacobians, c))
    return np.abs(explicit) / np.maximum(np.abs(1 - explicit), _ROUNDING)


def _decays(jacobians: np.ndarray) -> np.ndarray:
    return np.maximum(-np.einsum("cii->ci", jacobians), 0)


def _explicit_part(jacobians: np.ndarray, c: float) -> np.ndarray:
    """(1 + cΣ)⁻¹ c (F′ + Σ), where Σ is the decay on the diagonal."""
    decay = _decays(jacobians)[..., None]
    return c * (jacobians + decay * np.eye(jacobians.shape[1])) / (1 + c * decay)
