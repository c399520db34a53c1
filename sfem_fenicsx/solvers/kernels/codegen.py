"""Write FFCx's kernels as C code in which every value of a coefficient is a SIMD vector.

The geometry stays scalar, and is computed once for all lanes. This is the ensemble propagation of
Phipps and others (2017). The code uses the vector extensions that GCC and Clang share. This module
relies on FFCx's intermediate representation, which is not a public interface.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C.formatter import Formatter
from ffcx.codegeneration.expression_generator import ExpressionGenerator
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir
from ufl.algorithms import extract_coefficients

from sfem_fenicsx.runtime import compat
from sfem_fenicsx.solvers.failures import UnsuitedError

HEADER = Path(__file__).with_name("lanes.h")

_KERNEL = """
static inline __attribute__((always_inline)) void tensor_{k}(
    vec* restrict A, const vec* restrict w, const vec* restrict c,
    const double* restrict coordinate_dofs, const int* restrict entity_local_index,
    const uint8_t* restrict quadrature_permutation) {{
{body}
}}

void kernel_{k}(const Entities* e, const double* const* data, const uint8_t* varies, vec* out) {{
  vec c[{constant_size} + 1];
  {constants}
  for (int64_t n = 0; n < e->count; n++) {{
    const int32_t* dofs = e->dofs + n * {dofs};
    vec w[{w_size} + 1], A[{size}] = {{0}};
    double x[{nodes} * 3 + 1];
    gather_nodes(x, e, n, {nodes});
    {coefficients}
    tensor_{k}(A, w, c, x, e->local + 2 * n, e->permutations + 2 * n);
    scatter(out, A, e, n, {size}, {side});
  }}
}}
"""


class _LaneFormatter(Formatter):
    """Lets C infer which values are vectors. Conditions are always masks of all lanes."""

    def __call__(self, node: Any) -> str:
        scalar = lnodes.DataType.SCALAR
        if isinstance(node, lnodes.VariableDecl):
            name, value, kind = self(node.symbol), self(node.value), node.symbol.dtype
            if kind == lnodes.DataType.BOOL:
                return f"mask {name} = {value};\n"
            if kind == scalar:
                return f"vec {name} = V({value});\n"
            return f"__auto_type {name} = 1.0 * ({value});\n"
        if isinstance(node, lnodes.ArrayDecl) and node.symbol.dtype == scalar:
            return f"vec {self(node.symbol)}{''.join(f'[{n}]' for n in node.sizes)} = {{0}};\n"
        if isinstance(node, lnodes.Assign) and node.lhs.dtype == scalar:
            return f"{self(node.lhs)} = V({self(node.rhs)});\n"
        if isinstance(node, lnodes.Conditional):
            return f"choose({self(node.condition)}, V({self(node.true)}), V({self(node.false)}))"
        if isinstance(node, lnodes.And | lnodes.Or):
            return f"({self(node.lhs)} {node.op[0]} {self(node.rhs)})"
        if isinstance(node, lnodes.Not):
            return f"~({self(node.arg)})"
        if isinstance(node, lnodes.BinOp) and node.op in ("<", "<=", ">", ">=", "==", "!="):
            return f"(mask)(V({self(node.lhs)}) {node.op} V({self(node.rhs)}))"
        if isinstance(node, lnodes.MathFunction):
            return self._function(node)
        return str(vars(Formatter)["__call__"].__get__(self, type(self))(node))

    def _function(self, node: Any) -> str:
        arguments = list(map(self, node.args))
        exponent = getattr(node.args[-1], "value", np.nan) if node.function == "power" else np.nan
        if abs(exponent) <= 8 and 2 * exponent % 1 == 0:
            return f"CALL(half_power, {arguments[0]}, {2 * exponent})"
        first, second = (*arguments, "0")[:2]
        return f"CALL({node.function.replace('atan_2', 'atan2')}, {first}, {second})"


def lane_code(source: Any, options: dict[str, Any], width: int) -> str:
    """The C code for a form, or for an expression with its points.

    It defines `kernel_<k>` for each integral, and a JSON `description` that lists, for each kernel,
    its integral type, its subdomain ids and the positions of the coefficients that it reads.
    """
    analysis = analyze_ufl_objects([source], np.float64)
    ir = compute_ir(analysis, {}, "lanes", options, False)
    if isinstance(source, ufl.Form):
        functions, constants = source.coefficients(), source.constants()
        parts = zip(ir.integrals, analysis.form_data[0].integral_data, strict=True)
        kernels = [(part, _body(part, options), data.subdomain_id) for part, data in parts]
    else:
        functions, constants = extract_coefficients(source[0]), compat.extract_constants(source[0])
        part = ir.expressions[0]
        kernels = [(part, ExpressionGenerator(part, FFCXBackend(part, options)).generate(), ())]
    dimension = mesh_in(source if isinstance(source, ufl.Form) else source[0]).geometry.dim
    code, description = [f"#define WIDTH {width}", HEADER.read_text(encoding="utf-8")], []
    for k, (part, body, ids) in enumerate(kernels):
        own, sides = part.expression, 1 + (part.expression.integral_type == "interior_facet")
        enabled = getattr(part, "enabled_coefficients", [True] * len(own.coefficient_offsets))
        used = [f for f, is_used in zip(own.coefficient_offsets, enabled, strict=True) if is_used]
        sizes = {f: sides * f.ufl_element().dim for f in own.coefficient_offsets}
        starts = np.cumsum([0, *(sizes[f] for f in used)]).tolist()
        gathers = [
            f"gather(w + {own.coefficient_offsets[f]}, data[{n}], varies[{n}], dofs + {starts[n]}, "
            f"e->signs ? e->signs + (dofs - e->dofs) + {starts[n]} : 0, {sizes[f]});"
            for n, f in enumerate(used)
        ]
        lengths = [int(np.prod(c.ufl_shape)) for c in constants]
        copies = [
            f"gather(c + {own.original_constant_offsets[c]}, data[{n}], varies[{n}], 0, 0, {size});"
            for n, (c, size) in enumerate(zip(constants, lengths, strict=True), len(used))
        ]
        shape = own.tensor_shape if ids else [len(source[1]), *own.shape]
        code.append(
            _KERNEL.format(
                k=k,
                body=_LaneFormatter(np.float64)(body),
                constant_size=sum(lengths),
                constants="\n  ".join(copies),
                dofs=starts[-1],
                w_size=sum(sizes.values()),
                size=int(np.prod(shape)),
                side=shape[0] if ids and len(shape) == 2 and shape[0] == shape[1] else 0,
                nodes=sides * own.number_coordinate_dofs // dimension,
                coefficients="\n    ".join(gathers),
            )
        )
        description.append(
            {
                "type": own.integral_type,
                "ids": [-1 if x == "otherwise" else int(x) for x in ids or [-1]],
                "functions": [list(functions).index(f) for f in used],
                "is_permuted": bool(own.needs_facet_permutations),
            }
        )
    return "\n".join([*code, f"const char* description = {json.dumps(json.dumps(description))};\n"])


def mesh_in(thing: Any) -> mesh.Mesh:
    """The one mesh of a form or an expression."""
    domains = ufl.domain.extract_domains(thing)
    if len(domains) != 1:
        raise UnsuitedError("it uses two meshes")
    return mesh.Mesh(compat.mesh_of(domains[0]), None)


def _body(integral: Any, options: dict[str, Any]) -> Any:
    cell, *others = {cell for cell, _ in integral.expression.integrand}
    if others:
        raise UnsuitedError("its cells have facets of two shapes")
    return IntegralGenerator(integral, FFCXBackend(integral, options)).generate(cell)
