"""The result of the perturbation method."""

from dataclasses import dataclass

from dolfinx import fem

from sfem_fenicsx.runtime.files.archives import FilePath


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
        """Save the result for `load_result`. Collective over the mesh of its maps."""
        from sfem_fenicsx.storage import formats

        formats.write_perturbation(self, path)

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {100 * share:.3g} %" for name, share in self.shares.items())
        moments = f"mean {self.mean:.6g}, std {self.std:.4g}"
        return f"Perturbation({moments}; {shares}; {self.solves} solves)"
