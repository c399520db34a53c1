"""The settlement of footings on linear elastic ground.

The displacement u is in equilibrium with the soil's weight γ and the footings' pressures q:

∫ σ(u) : ε(v) dx = −∫ γ v_z dx − ∫ q v_z ds      for every admissible v,
σ = λ tr(ε) I + 2 μ ε,      ε = (∇u + ∇uᵀ) / 2.

The base is fixed, and the sides are on rollers. `skeleton.py` has these terms, which consolidation
shares.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.soil.description.model import SoilModel
from sfem_fenicsx.soil.grounds.ground import Ground, degree_on
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.models.mesh_error import warn_if_coarse
from sfem_fenicsx.soil.models.skeleton import Skeleton


class Settlement(SoilModel):
    """Linear elastic ground on a fixed base, with rollers at its sides. Collective.

    Use any consistent units. Each property is a number, a `RandomField`, a `RandomVariable`, a
    `layered` coefficient or a UFL expression. A sample fails if a property leaves its valid range.
    A `MeshWarning` says if elements of a higher degree change an output by over 7 %.

    Args:
        ground: A `Stratum`, or your own mesh as a `Ground`. In 2D the strain is plane.
        modulus: Young's modulus.
        poisson_ratio: Between −1 and 0.5. From 0.45 on, elements of degree 1 lock.
        footings: One `Footing`, or several.
        unit_weight: The soil's weight for each unit of volume. The settlement then includes the
            compression that this weight causes, as for fresh fill.
        axisymmetric: In 2D, x is the radius.
        degree: The degree of the displacement's elements. By default `ground.degree`.
        petsc_options: As for `LinearProblem`.

    Attributes:
        problem: The `LinearProblem`.
        outputs: `"settlement"`, the mean downward displacement under the footing. With several
            footings, `"settlement 1"` and so on, `"settlement"` for the largest, and
            `"differential settlement"` for the largest less the smallest. With no footing,
            `"settlement"` is the mean over the top of the ground. A footing that rotates adds
            `"tilt x"`, the slope of its settlement along x, in 3D `"tilt y"`, and `"tilt"`, the
            size of that slope. With several footings these end in the footing's number, `"tilt"` is
            the largest, and `"angular distortion"` is added too.
        angular_distortion: An output: the largest difference in settlement between two footings,
            divided by the horizontal distance between their centroids. It is None with fewer than
            two footings.
        displacement: The solution, a Function.
        strain: A 3 × 3 UFL expression, positive in extension. In 2D its last axis is the one out
            of the plane.
        stress: The stress as a 3 × 3 UFL expression, positive in tension.

    Examples:
        A load on the whole top acts as in an oedometer. With ν = 0 it settles by q H / E.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> plate = soil.Footing(centre=0.5, width=1.0, load=50.0)
        >>> model = soil.Settlement(column, modulus=1e4, poisson_ratio=0.0, footings=plate)
        >>> print(f"{sfem.evaluate(model.problem, model.outputs)['settlement']:.3f}")
        0.050
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        modulus: Any,
        poisson_ratio: Any,
        footings: Footing | Sequence[Footing] = (),
        unit_weight: Any = None,
        axisymmetric: bool = False,
        degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        degree = degree_on(ground, degree)
        subject = "Settlement of linear elastic ground."
        skeleton = Skeleton(ground, modulus, poisson_ratio, footings, axisymmetric, degree, subject)
        if not skeleton.footings and unit_weight is None:
            raise errors.ValueError("Nothing loads the ground. Give footings= or unit_weight=.")
        V = fem.functionspace(ground.mesh, ("Lagrange", degree, (ground.mesh.topology.dim,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.displacement = fem.Function(V, name="displacement")
        loading = skeleton.loaded(self.displacement, v, unit_weight)
        self.problem = LinearProblem(
            skeleton.stiffness(u, v), loading.form, bcs=loading.bcs, u=self.displacement,
            petsc_options=petsc_options, ties=loading.ties, ranges=skeleton.ranges,
        )  # fmt: skip
        self.strain = skeleton.strain(self.displacement)
        self.stress = skeleton.stress(self.displacement)
        self.outputs, self.angular_distortion = loading.outputs, loading.angular_distortion

        def remade(degree: int) -> Settlement:
            return Settlement(
                ground, modulus=modulus, poisson_ratio=poisson_ratio, footings=skeleton.footings,
                unit_weight=unit_weight, axisymmetric=axisymmetric, degree=degree,
            )  # fmt: skip

        warn_if_coarse(ground, self, remade, degree + 1, ground.mesh.topology.dim)
        skeleton.description.left_out = "yield, a stiffness that depends on stress, creep, and time"
        skeleton.description.solution = self.displacement
        self.problem.model_description = skeleton.description
