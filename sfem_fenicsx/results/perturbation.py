"""The result of the perturbation method, and its file."""

from dataclasses import dataclass

from dolfinx import fem
from dolfinx.mesh import Mesh

from sfem_fenicsx.runtime.files.archives import Archive, FilePath
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all
from sfem_fenicsx.storage import records

KIND = "perturbation"
_NUMBERS = ("mean", "std", "shares", "solves")


@dataclass(frozen=True, repr=False)
class Perturbation:
    """The first-order moments of an output.

    Attributes:
        mean: The output with every input at its median. To first order in ξ that is its mean.
        std: The norm of its gradient in ξ.
        shares: Each input's share of the variance. Cross-correlated fields have one, under their
            names joined by "+".
        maps: For each field, where its uncertainty matters: a Function whose integral is the
            field's share. It needs the adjoint, and is empty without one.
        solves: The number of systems solved.
    """

    mean: float
    std: float
    shares: dict[str, float]
    maps: dict[str, fem.Function]
    solves: int

    def save(self, path: FilePath) -> None:
        """Save it for `load_result`, with the mesh of its maps. Collective over that mesh."""
        for function in list(self.maps.values())[:1]:
            wait_for_all(function.function_space.mesh.comm, "save")
        header = {name: getattr(self, name) for name in _NUMBERS}
        records.write_with_functions(path, KIND, header, {}, self.maps)

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {100 * share:.3g} %" for name, share in self.shares.items())
        moments = f"mean {self.mean:.6g}, std {self.std:.4g}"
        return f"Perturbation({moments}; {shares}; {self.solves} solves)"


def read(archive: Archive, mesh: Mesh | None) -> Perturbation:
    """Open what `save` wrote."""
    numbers = {name: archive.header[name] for name in _NUMBERS}
    return Perturbation(**numbers, maps=records.read_functions(archive, mesh))
