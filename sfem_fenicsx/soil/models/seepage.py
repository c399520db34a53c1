"""Steady confined flow, by Darcy's law.

The total head h satisfies div(K ∇h) = 0, and Darcy's velocity is −K ∇h. In weak form,

∫ K ∇h · ∇v dx = 0      for every v that is zero on the inlet and the outlet,

where h is prescribed. No water crosses the other boundaries. The pore pressure is γw (h − z).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.soil.description.model import ModelDescription, SoilModel
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets
from sfem_fenicsx.soil.grounds.ground import Ground, degree_on
from sfem_fenicsx.soil.grounds.tags import Indices
from sfem_fenicsx.soil.materials.conductivity import conductivity_of
from sfem_fenicsx.soil.models.flow_checks import Passages, is_prism, open_ends, warn_if_reversed
from sfem_fenicsx.soil.models.mesh_error import warn_if_coarse
from sfem_fenicsx.studies.evaluation import evaluate

NO_EXIT = (
    "Without a wall at the toe the exit gradient is unbounded there, so its mean depends on the "
    'length that it is taken over. Give exit_length=, or on your own mesh name the "exit".'
)


class _Darcy(SoilModel):
    """Flow from one boundary to another, with none across the rest."""

    def __init__(
        self,
        ground: Ground,
        conductivity: Any,
        ends: tuple[Indices, Indices],
        heads: tuple[Any, Any],
        degree: int,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        msh, dim = ground.mesh, ground.mesh.topology.dim
        K, ranges = conductivity_of(ground, conductivity)
        V = fem.functionspace(msh, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        dofs = [fem.locate_dofs_topological(V, dim - 1, facets) for facets in ends]
        if msh.comm.allreduce(len(np.intersect1d(*dofs))):
            raise errors.ValueError(
                "The inlet touches the outlet. Leave a structure or a wall between them."
            )
        if not all(isinstance(head, fem.Constant) for head in heads):
            raise errors.TypeError("A head must be a number, a Constant or a RandomVariable.")
        self.head = fem.Function(V, name="head")
        self.problem = LinearProblem(
            ufl.inner(K * ufl.grad(u), ufl.grad(v)) * ufl.dx,
            fem.Constant(msh, np.float64(0)) * v * ufl.dx,
            bcs=[fem.dirichletbc(head, at, V) for head, at in zip(heads, dofs, strict=True)],
            u=self.head,
            petsc_options=petsc_options,
            ranges=ranges,
        )
        self.flux = -K * ufl.grad(self.head)
        # The residual at a boundary's dofs gives a flow that the discrete equations conserve.
        rates = []
        for at, sign in zip(dofs, (-1.0, 1.0), strict=True):
            w = fem.Function(V)
            w.x.array[at] = sign
            rates.append(ufl.inner(self.flux, ufl.grad(w)) * ufl.dx)
        self.inflow, self.outflow = rates

    def _describe(self, ground: Ground, conductivity: Any, degree: int) -> ModelDescription:
        summary = f"Steady, confined flow by Darcy's law, with heads of degree {degree}."
        description, per = (
            ModelDescription(BoundaryFacets(ground), summary),
            ("line " if ground.mesh.topology.dim == 2 else ""),
        )
        description.add_property("conductivity", conductivity, "conductivity")
        description.dimensions = {
            "flow": f"{per}flow",
            "uplift": f"{per}force",
            "head": "length",
            "effective conductivity": "conductivity",
        }
        description.solution = self.head
        description.left_out = "a free surface, erosion, leaks in any wall, and any change in time"
        return description

    def _exit_gradient(self, ground: Ground) -> Any:
        strip = ground.boundaries["exit"]
        size = fem.Constant(ground.mesh, np.float64(ground.area(strip)))
        gradient = -ufl.dot(ufl.grad(self.head), ufl.FacetNormal(ground.mesh))
        return gradient / size * ground.measures([strip])[0]


class _Outputs(dict[str, Any]):
    """A `Seepage`'s outputs. Looking up a missing exit gradient raises an error that says why."""

    def __missing__(self, name: str) -> Any:
        cause = f"There is no output {name!r}. The outputs are {list(self)}."
        raise errors.KeyError(f"{cause} {NO_EXIT}" if name == "exit gradient" else cause)


class Seepage(_Darcy):
    """Confined flow under a structure. Collective.

    The exit counts as part of the outlet, and every unnamed boundary is sealed. A
    `MeshWarning` says if elements of a higher degree change an output by over 7 %.

    Args:
        ground: A `DamFoundation`, or your own mesh as a `Ground` with an inlet and an outlet.
        conductivity: A number, a `RandomField`, a `layered` coefficient or a UFL scalar or matrix;
            or a tuple of scalars, one for each axis. A sample fails if it is not positive
            everywhere.
        upstream_head: The total head on the inlet: a number, a Constant or a `RandomVariable`. Its
            datum is the height zero.
        downstream_head: The total head on the outlet.
        water_weight: The unit weight of water, for the uplift. The default is in kN/m³.
        degree: The degree of the head's elements. By default `ground.degree`.
        petsc_options: As for `LinearProblem`.

    Attributes:
        problem: The `LinearProblem`.
        outputs: `"flow"`, the rate through the soil; `"uplift"`, the water's upward force on the
            structure; and `"exit gradient"`, the mean outward gradient on the exit. The last two
            need those boundaries. In 2D, flow and force are for each unit of length.
        head: The solution, a Function.
        flux: Darcy's velocity, a UFL expression.
        inflow: The form of the rate through the inlet.
        outflow: The form of the rate through the outlet, which is `"flow"`. The two rates differ
            only by the rounding error of the heads. Where conductivities differ a millionfold, keep
            the downstream head near zero.

    Examples:
        Under a sheet pile through half of a layer, the flow is k H / 2 for the head H.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> ground = soil.DamFoundation(depth=10.0, width=0.0, walls=[(0.0, 5.0)])
        >>> model = soil.Seepage(ground, conductivity=1e-5, upstream_head=4.0)
        >>> print(f"{sfem.evaluate(model.problem, model.outputs)['flow']:.1e}")
        2.0e-05
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        conductivity: Any,
        upstream_head: Any,
        downstream_head: Any = 0.0,
        water_weight: float = 9.81,
        degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        degree = degree_on(ground, degree)
        named, msh = ground.boundaries, ground.mesh
        if not {"inlet", "outlet"} <= set(named):
            raise errors.ValueError(
                'Seepage needs a DamFoundation, or a Ground with boundaries={"inlet": ..., '
                '"outlet": ...}. For flow across a Stratum, use FlowCell.'
            )
        heads = (
            ground.coefficient("upstream_head", upstream_head),
            ground.coefficient("downstream_head", downstream_head),
        )
        passages = Passages(ground)
        ends = open_ends(ground, passages)
        is_joined = passages.join(*ends)
        super().__init__(ground, conductivity, ends, heads, degree, petsc_options)
        self.outputs: dict[str, Any] = _Outputs(flow=self.outflow)
        up, n = msh.topology.dim - 1, ufl.FacetNormal(msh)
        if "structure" in named:
            weight = ground.coefficient("water_weight", water_weight)
            pressure = weight * (self.head - ufl.SpatialCoordinate(msh)[up])
            # Interior facets are left out, since the pressures on their two sides cancel.
            wetted = np.setdiff1d(named["structure"], ground.interior(named["structure"]))
            self.outputs["uplift"] = pressure * n[up] * ground.measures([wetted])[0]
        if "exit" in named:
            self.outputs["exit gradient"] = self._exit_gradient(ground)
        warn_if_reversed(*heads)

        def remade(degree: int) -> Seepage:
            return Seepage(
                ground, conductivity=conductivity, upstream_head=upstream_head,
                downstream_head=downstream_head, water_weight=water_weight, degree=degree,
            )  # fmt: skip

        if is_joined:
            warn_if_coarse(ground, self, remade, degree + 1, 1)
        else:
            notices.warn(
                "No soil joins the inlet to the outlet, so the flow is zero. Unless a wall is "
                "meant to seal it, make the parts of the mesh share their nodes."
            )
        description = self._describe(ground, conductivity, degree)
        description.add_boundaries()
        description.add_fact("Inlet", "total head: ", (upstream_head, "length"))
        description.add_fact("Outlet", "total head: ", (downstream_head, "length"))
        if "exit" in named:
            description.add_fact(
                "Exit",
                "the gradient is its mean over ",
                (ground.area(named["exit"]), "length" if up == 1 else ""),
            )
        if "structure" in named:
            description.add_fact("Water", "unit weight ", (water_weight, "unit weight"))
        description.add_fact("Other boundaries", "sealed")
        self.problem.model_description = description


class FlowCell(_Darcy):
    """Flow across a rectangle or a box, between two opposite faces. Collective.

    Args:
        ground: A `Stratum`, or your own mesh of such a shape as a `Ground`.
        conductivity: As for `Seepage`.
        axis: The direction of the flow.
        degree: The degree of the head's elements. By default `ground.degree`.
        petsc_options: As for `LinearProblem`.

    Attributes:
        problem: The `LinearProblem`.
        outputs: `"effective conductivity"`, that of the uniform soil with the same flow.
        head: The solution, which falls from one to zero.
        flux: As for `Seepage`.
        inflow: As for `Seepage`.
        outflow: As for `Seepage`.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        conductivity: Any,
        axis: int = 0,
        degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        degree = degree_on(ground, degree)
        msh = ground.mesh
        if axis not in range(msh.topology.dim):
            raise errors.ValueError(
                f"axis must be from 0 to {msh.topology.dim - 1}, but got {axis}."
            )
        low, high = ground.bounds()[:, axis]
        ends = ground.plane(axis, low), ground.plane(axis, high)
        area, other = map(ground.area, ends)
        if not area or not np.isclose(area, other, rtol=1e-6, atol=0):
            raise errors.ValueError(
                "A flow cell needs two equal, flat end faces. For other shapes, use Seepage."
            )
        heads = ground.coefficient("head", 1.0), ground.coefficient("head", 0.0)
        if not is_prism(ground, axis, ends):
            Passages(ground).join(*ends)
            uniform = _Darcy(ground, 1.0, ends, heads, degree, None)
            flow = evaluate(uniform.problem, {"flow": uniform.outflow})["flow"]
            _check_shape(flow * (high - low) / area)
        super().__init__(ground, conductivity, ends, heads, degree, petsc_options)
        factor = fem.Constant(msh, (high - low) / area)
        self.outputs: dict[str, Any] = {"effective conductivity": factor * self.outflow}
        description = self._describe(ground, conductivity, degree)
        for kind, facets in zip(("inlet", "outlet"), ends, strict=True):
            description.drawing.add_facets(kind, facets)
        self.problem.model_description = description


def _check_shape(ratio: float) -> None:
    """Raise or warn unless uniform soil of conductivity 1 has an effective one, `ratio`, of 1."""
    message = (
        "The flow cell has a hole, a wall or sides that are not straight, so uniform soil would "
        f"get {ratio:.3f} times its own conductivity. For such shapes, use Seepage."
    )
    if abs(ratio - 1) > 0.02:
        raise errors.ValueError(message)
    if abs(ratio - 1) > 0.005:
        notices.warn(message)
