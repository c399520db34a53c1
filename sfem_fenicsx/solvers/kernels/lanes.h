/* What the generated kernels share. A vec holds one double for each of WIDTH samples. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * WIDTH), aligned(8)));

/* A number in every lane, or a vector as it is. */
#define V(x) ((x) - (vec){0})

INLINE vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }

/* glibc has vector versions of these functions. Elsewhere the loops below call the scalar ones. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define SIMD __attribute__((simd("notinbranch"), const))
#if __GLIBC_PREREQ(2, 22)
SIMD double sin(double), cos(double), exp(double), log(double), pow(double, double);
#endif
#if __GLIBC_PREREQ(2, 35)
SIMD double tan(double), asin(double), acos(double), atan(double), atan2(double, double);
SIMD double sinh(double), cosh(double), tanh(double), erf(double);
#endif
#endif

/* Each of UFL's functions, of a and perhaps b, for numbers and for vectors. */
#define CALL(name, a, b) \
  _Generic((a) + (b), vec: vector_##name, default: scalar_##name)(LIKE(a, b), LIKE(b, a))
#define LIKE(a, b) ((a) - (__typeof__((a) + (b))){0})
#define DEFINE(name, value)                                             \
  INLINE double scalar_##name(double a, double b) { return value; }     \
  INLINE vec vector_##name(vec a, vec b) {                              \
    double x[WIDTH], y[WIDTH], found[WIDTH];                            \
    *(vec*)x = a, *(vec*)y = b;                                         \
    _Pragma("omp simd") for (int l = 0; l < WIDTH; l++)                 \
      found[l] = scalar_##name(x[l], y[l]);                             \
    return *(vec*)found;                                                \
  }
DEFINE(sqrt, sqrt(a)) DEFINE(abs, fabs(a)) DEFINE(exp, exp(a)) DEFINE(ln, log(a))
DEFINE(power, pow(a, b)) DEFINE(erf, erf(a)) DEFINE(atan2, atan2(a, b))
DEFINE(sin, sin(a)) DEFINE(cos, cos(a)) DEFINE(tan, tan(a))
DEFINE(asin, asin(a)) DEFINE(acos, acos(a)) DEFINE(atan, atan(a))
DEFINE(sinh, sinh(a)) DEFINE(cosh, cosh(a)) DEFINE(tanh, tanh(a))
DEFINE(bessel_j, jn((int)a, b)) DEFINE(bessel_y, yn((int)a, b))

/* As C's fmin and fmax, these ignore one NaN. */
#define scalar_min_value fmin
#define scalar_max_value fmax
INLINE vec vector_min_value(vec a, vec b) { return choose((mask)((a < b) | (b != b)), a, b); }
INLINE vec vector_max_value(vec a, vec b) { return choose((mask)((a > b) | (b != b)), a, b); }

/* a to the power of half a whole number, by products and one square root. */
INLINE double scalar_half_power(double a, double halves) { return pow(a, halves / 2); }
INLINE vec vector_half_power(vec a, vec halves) {
  int n = (int)fabs(halves[0]);
  vec found = n % 2 ? vector_sqrt(a, a) : V(1.0);
  _Pragma("GCC unroll 8") for (int i = 0; i < n / 2; i++) found *= a;
  return halves[0] < 0 ? 1.0 / found : found;
}

/* The cells or facets of one integral. Each table has one row for each of them. */
typedef struct {
  int64_t count, is_folded;
  const double* x;               /* the coordinates of the mesh's nodes */
  const int32_t *nodes, *dofs;   /* the nodes, and the dofs of all coefficients */
  const int32_t *local, *where;  /* the facets' local indices, and each entry's place in the result */
  const uint8_t* permutations;   /* the orientation of each facet */
  const double *signs, *weights; /* factors on the dofs and on the entries, or null */
} Entities;

INLINE void gather_nodes(double* x, const Entities* e, int64_t n, int nodes) {
  for (int i = 0; i < nodes; i++)
    for (int d = 0; d < 3; d++) x[3 * i + d] = e->x[3 * (int64_t)e->nodes[n * nodes + i] + d];
}

INLINE void gather(
    vec* w, const double* data, bool varies, const int32_t* dofs, const double* signs, int size) {
  for (int i = 0; i < size; i++) {
    int64_t dof = dofs ? dofs[i] : i;
    w[i] = varies ? ((const vec*)data)[dof] : V(data[dof]);
    if (signs) w[i] *= signs[i];
  }
}

/* Add a tensor to the result. Of a folded, symmetric one, only the lower triangle is added. */
INLINE void scatter(vec* out, vec* A, const Entities* e, int64_t n, int size, int side) {
  if (e->weights)
    for (int i = 0; i < size; i++) A[i] *= e->weights[n * size + i];
  if (side && e->is_folded) {
    const int32_t* where = e->where + n * (side * (side + 1) / 2);
    for (int i = 0; i < side; i++)
      for (int j = 0; j <= i; j++) out[*where++] += A[i * side + j];
  } else
    for (int i = 0; i < size; i++) out[e->where[n * size + i]] += A[i];
}
