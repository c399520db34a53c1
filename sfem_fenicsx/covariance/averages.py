"""Covariances of averages over cells of any shape, by adaptive quadrature."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import numpy.typing as npt
from scipy.spatial.distance import cdist

from sfem_fenicsx.covariance.kernels import Clouds, Kernel, StationaryKernel
from sfem_fenicsx.covariance.rule_choice import lag_lengths, update_active_pairs
from sfem_fenicsx.meshes import rules
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints, chunks
from sfem_fenicsx.runtime.parallel.sharing import Key, Task, shared_rows, shared_stages

TOLERANCE = 2e-5
"""The estimated error at which an integral stops. The documented accuracy is five times this."""

_FLAT = 8.0  # cells with a larger aspect ratio have ten times the tolerance
_NEAR = 1.017  # cells within this many radii are near, in the correlation's metric
_NEAR_POINTS = 8000  # pairs of points that near cells need, per unit of roughness
_FREE_POINTS = 1e7  # this many pairs of points are cheap, so small problems use them all
_GROUP = 20_000  # consecutive cells whose variances are integrated together


class CellAverages:
    """The covariances of the cell averages of a field of unit variance."""

    def __init__(self, cells: Cells, kernel: Kernel) -> None:
        self.cells, self.kernel = cells, kernel

    def key(self, *more: object, worth: bool = True) -> Key:
        """The key under which ranks share a result, or None if it cannot or need not be shared."""
        cells = self.cells
        if not worth or self.kernel.key is None:
            return None
        return self.kernel.key, cells.shape, cells.degree, cells.variant, cells.nodes, *more

    @functools.cached_property
    def variances(self) -> Floats:
        """The variance of each average."""
        if not len(self.cells):
            return np.zeros(0)
        values, others = self._affine_variances, ~(self.cells.affine & self.kernel.stationary)
        if not others.any():
            return values.copy()
        mild = others & (values > 0.6) & (getattr(self.kernel, "norm", None) == 2)

        def fill(rows: slice) -> Floats:
            part, found = self._part(rows), values[rows].copy()
            if len(which := np.flatnonzero(mild[rows])):
                found[which] += part._distortions(which)
            if len(which := np.flatnonzero(others[rows] & ~mild[rows])):
                found[which] = part._between(which, which, None)
            return found

        key = self.key(worth=len(values) > _GROUP)
        return shared_rows("variances of distorted cells", key, values.shape, _GROUP, fill)

    def _part(self, rows: slice) -> "CellAverages":
        """The averages over a slice of the cells, so that their cached arrays are soon freed."""
        if len(self.cells) <= _GROUP:
            return self
        part = CellAverages(self.cells[rows], self.kernel)
        part._affine_variances = self._affine_variances[rows]
        return part

    def _distortions(self, which: Ints) -> Floats:
        """Each cell's variance minus the variance of its affine approximation.

        Both are integrated by the same rule, so their errors mostly cancel.
        """
        cells = self.cells[which]
        reference = cells.element.points - cells.element.points.mean(axis=0)
        twins = replace(cells, nodes=cells.centroids[:, None] + reference @ cells.axes)
        both = [CellAverages(x, self.kernel) for x in (cells, twins)]
        values, active = np.zeros(len(cells)), np.arange(len(cells))
        change = (1 - self._affine_variances[which]) / 100
        for level in range(1, rules.levels(cells.shape)):
            before = values[active]
            for part in chunks(len(active), 2e6 / len(rules.ladder_rule(cells.shape, level, 1)[1])):
                each = np.arange(len(active[part]))
                clouds = (
                    [x._make_clouds(active[part], level, side) for side in (0, 1)] for x in both
                )
                own, twin = (self.kernel.sums(a, b, each, each, None) for a, b in clouds)
                values[active[part]] = own - twin
            earlier, change = change, np.abs(values[active] - before)
            more = np.maximum(change, earlier / 8) > TOLERANCE  # Rules may agree by chance.
            active, change = active[more], change[more]
            if not len(active):
                break
        return values

    def between(self, i: Ints, j: Ints, shifts: Floats | None = None) -> Floats:
        """The covariance of cells `i` with cells `j` moved by `shifts`, pair by pair."""
        values = np.empty(len(i))
        for part in chunks(len(i), 2e5):
            values[part] = self._between(i[part], j[part], None if shifts is None else shifts[part])
        same = i == j if shifts is None else (i == j) & ~shifts.any(axis=1)
        values[same] = self.variances[i[same]]
        return values

    def matrix(self) -> Floats:
        """The covariance of every cell with every other."""
        n, variances = len(self.cells), self.variances
        blocks = list(chunks(n, 2e5 / n))

        def start(matrix: Floats, left: npt.NDArray[np.uint8], rows: slice) -> None:
            block = matrix[rows, rows.start :]
            wanted = np.arange(rows.start, rows.stop)[:, None] < np.arange(rows.start, n)
            if isinstance(self.kernel, StationaryKernel) and self.kernel.norm == 2 and n > 1000:
                self._fill_far(self.kernel, rows, block, wanted)
            left[rows] = np.packbits(np.pad(wanted, ((0, 0), (rows.start, 0))), axis=1)

        def finish(matrix: Floats, left: npt.NDArray[np.uint8], rows: slice) -> None:
            i, j = _where(np.unpackbits(left[rows], axis=1, count=n).view(bool))
            i += rows.start
            matrix[i, j] = self._between(i, j, None, pairs=n * n // 2)
            square = matrix[rows, rows]
            np.copyto(square, square.T.copy(), where=np.tri(len(square), k=-1, dtype=bool))
            np.fill_diagonal(square, variances[rows])
            matrix[rows.stop :, rows] = matrix[rows, rows.stop :].T

        def plan(matrix: Floats, left: npt.NDArray[np.uint8]) -> Iterator[list[Task]]:
            yield [functools.partial(start, matrix, left, rows) for rows in blocks]
            batches, first, waiting = [], 0, 0
            for rows in blocks:
                waiting += int(np.count_nonzero(np.unpackbits(left[rows])))
                if waiting > 1e5 or rows.stop == n:
                    batches.append(slice(first, rows.stop))
                    first, waiting = rows.stop, 0
            yield [functools.partial(finish, matrix, left, rows) for rows in batches]

        # The second array has a bit for each pair for which the lowest rules are not enough.
        layouts = [((n, n), float), ((n, -(-n // 8)), np.uint8)]
        return shared_stages("covariances of cells", self.key(worth=n > 500), layouts, plan)[0]

    def _fill_far(
        self, kernel: StationaryKernel, rows: slice, block: Floats, wanted: Bools
    ) -> None:
        """Fill a block by the two lowest rules, and clear `wanted` where those rules are enough.

        For most pairs this gives the same value as `_climb`, at a fraction of the cost.
        """
        columns, block[:] = slice(rows.start, None), kernel.block_sums(self._all_clouds[0], rows)
        x, radii = self._centroids @ kernel.metric, self._scaled_radii
        distances, clear = cdist(x[rows], x[columns]), self._clearances
        wanted &= (distances <= clear[rows, None]) | (distances <= clear[columns])
        i, j = _where(wanted & (distances > _NEAR * np.add.outer(radii[rows], radii[columns])))
        second = self._all_clouds[1]
        finer = kernel.sums(second, second, i + rows.start, j + rows.start, None)
        wanted[i, j] = np.abs(finer - block[i, j]) > TOLERANCE
        block[i, j] = finer

    @functools.cached_property
    def _clearances(self) -> Floats:
        """The scaled distance from each cell beyond which the lowest rule is always enough."""
        assert isinstance(self.kernel, StationaryKernel)
        radii = self._scaled_radii
        return self.kernel.distance_for_bound(TOLERANCE / (0.02 * radii**3)) + 2.1 * radii

    def with_points(self, points: Floats, i: Ints, j: Ints) -> Floats:
        """The covariance of the values at `points[i]` with the averages over cells `j`."""
        single = Clouds(points[:, None], np.ones((len(points), 1)), np.ones(len(points), np.int64))
        # The rules must not depend on how many pairs one rank happens to ask for.
        values, pairs = np.empty(len(i)), 100 * len(self.cells)
        for part in chunks(len(i), 2e5):
            plan = self._plan(points, i[part], j[part], None)
            values[part] = self._climb(single, i[part], j[part], None, *plan, pairs=pairs)
        return values

    def with_all_points(self, points: Floats, j: Ints) -> Floats:
        """The covariance of the averages over cells `j` with the values at points, as a matrix.

        Under a smooth kernel each cell has one rule for all points. Errors that differed from
        point to point would be magnified by the inverse of the points' nearly singular matrix.
        """
        shape, width = (len(j), len(points)), max(len(points), 1)
        label, key = "covariances with points", self.key(points, j, worth=len(j) * width > 5e5)
        if not self.kernel.smooth:

            def fill(rows: slice) -> Floats:
                which = j[rows]
                pairs = np.tile(np.arange(len(points)), len(which)), which.repeat(len(points))
                return self.with_points(points, *pairs).reshape(len(which), len(points))

            return shared_rows(label, key, shape, 1e6 / width, fill)
        cells = self.cells[j]
        rates, degree = np.zeros(cells.gdim), 10
        if isinstance(self.kernel, StationaryKernel):
            rates, degree = 4 / self.kernel.lengths, 6

        def average(values: Floats, rows: Ints, rule: rules.Rule) -> None:
            x, w = cells[rows].quadrature(rule)
            rho = self.kernel.matrix(x.reshape(-1, cells.gdim), points)
            values[rows] = (w[:, None] @ rho.reshape(*w.shape, len(points)))[:, 0]

        def plan(values: Floats) -> Iterator[list[Task]]:
            batches = cells.in_batches(rates, degree, 4e6 / width)
            yield [functools.partial(average, values, *batch) for batch in batches]

        return shared_stages(label, key, [(shape, float)], plan)[0]

    def _between(self, i: Ints, j: Ints, shifts: Floats | None, pairs: int = 0) -> Floats:
        return self._climb(
            None, i, j, shifts, *self._plan(None, i, j, shifts), pairs=pairs or len(i)
        )

    def _plan(
        self, points: Floats | None, i: Ints, j: Ints, shifts: Floats | None
    ) -> tuple[Bools, Floats, Floats]:
        """For each pair: whether the lowest rule is enough, the minimum work, and the tolerance.

        Two rules can agree by chance where the cusp of ρ lies inside the integration domain. Such
        pairs need a minimum number of quadrature points, which grows with the variation of the
        field within the cells.
        """

        def both(values: Floats) -> Floats:
            own = values.take(j, axis=0)
            return own + values.take(i, axis=0) if points is None else own

        def larger(values: Floats, pairs: Ints | slice = slice(None)) -> Floats:
            own = values.take(j[pairs])
            return np.maximum(own, values.take(i[pairs])) if points is None else own

        def lags() -> Floats:
            return y.take(j, axis=0) - x.take(i, axis=0) + (0.0 if shifts is None else shifts)

        x, y = (self._centroids,) * 2 if points is None else (points, self.cells.centroids)
        moved = np.zeros((0, 3)) if shifts is None else shifts
        distances = lag_lengths(
            *(np.asarray(a, float, order="C") for a in (x, y)),
            *(np.asarray(a, np.int64, order="C") for a in (i, j)),
            *(np.asarray(a, float, order="C") for a in (moved, self.kernel.padded_metric)),
        )
        radii = both(self._scaled_radii)
        near = distances < _NEAR * radii
        cusp = near.astype(float)
        easy = np.zeros(len(j), dtype=bool)
        if isinstance(self.kernel, StationaryKernel):
            third = self.kernel.third_derivative_bound(distances - radii)
            easy = (0.01 * both(self._cubed_radii) * third < TOLERANCE) & ~near
            if self.kernel.norm == 1:  # In the 1-norm, the cusps extend along whole axes.
                gaps = np.abs(lags() @ self.kernel.metric) - both(self._scaled_extents)
                crossed = np.flatnonzero((gaps < 0).any(axis=1))
                decay = self.kernel.correlation.profile(np.maximum(gaps[crossed], 0).sum(axis=1))
                cusp[crossed] = np.maximum(cusp[crossed], 2 * decay)
                easy[crossed] &= decay < TOLERANCE
        else:  # Here ρ has no single known metric, so its value also decides which cells are near.
            ends = self.cells.centroids[j]
            near |= 1 - self.kernel(ends - lags(), ends) < larger(self._drops)
            cusp = near * np.where(distances > 0, 1.0, 8.0)  # A cell with itself is the hardest.
        share = 1.0 if points is None else 1 / 8
        floor, rough = 500.0 * (self.cells.tdim == 1), np.flatnonzero(cusp > 0)
        needed = _NEAR_POINTS * cusp[rough] * larger(self._roughness, rough)
        least = np.full(len(j), share * floor)
        least[rough] = share * np.maximum(needed, np.maximum(100 * near[rough], floor))
        return easy, least, larger(self._tolerances)

    def _climb(
        self,
        points: Clouds | None,
        i: Ints,
        j: Ints,
        shifts: Floats | None,
        easy: Bools,
        least: Floats,
        tolerance: Floats,
        *,
        pairs: int,
    ) -> Floats:
        """Integrate each pair by rules of increasing order until the changes are small enough."""
        shape = self.cells.shape
        values = np.zeros(len(i))
        active, before = np.arange(len(i)), np.zeros(len(i))
        for level in range(rules.levels(shape)):
            sizes = [len(rules.ladder_rule(shape, level, side)[1]) for side in (0, 1)]
            work = sizes[1] * (sizes[0] if points is None else 1)
            new = np.empty(len(active))
            few_cells = len(self.cells) * sizes[1] < 4e6
            for part in chunks(len(active), len(active) if few_cells else 4e6 / sizes[1]):
                chosen = active[part] if level else part
                a, p = (points, i[chosen]) if points else self._clouds(i[chosen], level, 0)
                b, q = self._clouds(j[chosen], level, 1)
                new[part] = self.kernel.sums(a, b, p, q, None if shifts is None else shifts[chosen])
            caution = 4.0 if level == 1 and not self.kernel.stationary else 1.0
            forced = bool(5 * work * pairs < _FREE_POINTS and level < rules.levels(shape) - 3)
            left = update_active_pairs(
                level, new, values, active, before, tolerance, least, easy, work, caution, forced
            )
            active, before = active[:left], before[:left]
            if not len(active):
                return values
        if (before > 25 * tolerance[active]).any():
            notices.warn(
                f"Some covariances of cell averages are uncertain by {before.max():.0e}, because "
                "their cells are very flat or many correlation lengths across. Refine those cells."
            )
        return values

    def _clouds(self, indices: Ints, level: int, side: int) -> tuple[Clouds, Ints]:
        """The quadrature points of the cells in `indices`, and each index's position among them."""
        if level < 2 and len(self.cells) <= len(indices):
            return self._all_clouds[level], indices
        used = np.zeros(len(self.cells), dtype=bool)
        used[indices] = True
        return self._make_clouds(np.flatnonzero(used), level, side), (np.cumsum(used) - 1)[indices]

    @functools.cached_property
    def _all_clouds(self) -> list[Clouds]:
        return [self._make_clouds(np.arange(len(self.cells)), level, 0) for level in (0, 1)]

    def _make_clouds(self, which: Ints, level: int, side: int) -> Clouds:
        kinds, kind_of = self._thinness
        present = {
            kind: rules.ladder_rule(self.cells.shape, level, side, kinds[kind])
            for kind in np.unique(kind_of[which])
        }
        length = max(len(weights) for _, weights in present.values())
        points = self.cells.centroids[which, None].repeat(length, axis=1)
        weights, counts = np.zeros((len(which), length)), np.empty(len(which), dtype=np.int64)
        for kind, rule in present.items():
            rows, n = kind_of[which] == kind, len(rule[1])
            points[rows, :n], weights[rows, :n] = self.cells[which[rows]].quadrature(rule)
            counts[rows] = n
        return Clouds(points, weights, counts)

    @functools.cached_property
    def _scaled_radii(self) -> Floats:
        return self.cells.radii(self.kernel.metric)

    @functools.cached_property
    def _cubed_radii(self) -> Floats:
        return self._scaled_radii**3

    @functools.cached_property
    def _centroids(self) -> Floats:
        return self.cells.centroids - self.cells.centroids[0]

    @functools.cached_property
    def _thinness(self) -> tuple[list[tuple[int, ...]], Ints]:
        if self.cells.shape in rules.SIMPLICES or not self.kernel.stationary:
            return [()], np.zeros(len(self.cells), dtype=int)
        lengths = np.linalg.norm(self.cells.axes @ self.kernel.metric, axis=2)
        halvings = np.log2(lengths.max(axis=1, keepdims=True) / lengths / 1.07)
        kinds, kind_of = np.unique(np.clip(halvings, 0, 3).astype(int), axis=0, return_inverse=True)
        return [tuple(kind) for kind in kinds.tolist()], kind_of

    @functools.cached_property
    def _tolerances(self) -> Floats:
        sides = self.cells.sides(self.kernel.metric)
        return np.where(sides[:, 0] > 1.013 * _FLAT * sides[:, -1], 10 * TOLERANCE, TOLERANCE)

    @functools.cached_property
    def _scaled_extents(self) -> Floats:
        lags = (self.cells.nodes - self.cells.centroids[:, None]) @ self.kernel.metric
        return np.abs(lags).max(axis=1) * (1 - 1e-6)

    @functools.cached_property
    def _drops(self) -> Floats:
        """The largest 1 − ρ between each cell's centroid and its nodes, capped at 0.99."""
        rho = self.kernel(self.cells.centroids[:, None], self.cells.nodes)
        return np.minimum(_NEAR * (1 - rho.min(axis=1)), 0.99)

    @functools.cached_property
    def _roughness(self) -> Floats:
        """A measure of variation in each cell: about 0.4 × diameter / length for `Exponential`."""
        variances = np.maximum(self._affine_variances, 0.05)
        return (1 - variances) / np.sqrt(variances)

    @functools.cached_property
    def _affine_variances(self) -> Floats:
        """Each cell's variance if it were affine and the field stationary."""
        n = len(self.cells)
        key = self.key(worth=n > _GROUP)
        return shared_rows(
            "variances of cells", key, (n,), _GROUP, self._integrate_affine_variances
        )

    def _integrate_affine_variances(self, rows: slice) -> Floats:
        cells = self.cells if len(self.cells) <= _GROUP else self.cells[rows]
        values, active = np.ones(len(cells)), np.arange(len(cells))
        counts = (2, 3, 4, 6, 9, 14, 21, 32) + ((48, 72, 108, 162) if cells.tdim < 3 else ())
        tolerance = 1e-6 if self.kernel.stationary else 1e-2
        before = np.full(len(cells), np.inf)
        for n in counts:
            lags, weights = rules.lag_rule(cells.shape, n)
            new = self.kernel.lag_means(cells.axes[active], lags, weights, cells.centroids[active])
            change = np.abs(new - values[active])
            # Two rules can agree by chance, so the change before must have been small too.
            more = np.maximum(change, before / 100) > tolerance * new
            values[active] = new
            active, before = active[more], change[more] / (30 if n == counts[0] else 1)
            if not len(active):
                break
        return values


def _where(mask: Bools) -> tuple[Ints, Ints]:
    """Equivalent to `np.nonzero`, which is several times slower in two dimensions."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])
