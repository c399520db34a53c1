"""Symbolic factorisation: the part of a sparse Cholesky that depends only on the pattern."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem_fenicsx.linalg.orderings import by_metis
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import kernel


class Fronts(NamedTuple):
    """The dense fronts of a multifrontal factorisation, children before their parent.

    A front eliminates consecutive columns. Its rows are those columns and then its border, the
    later rows that they touch. Its panel, rows × columns and row by row, is its part of the
    factor. Its update, border × border, waits on a stack for its parent. Its pivots share a sign,
    and it holds its entries times that sign.
    """

    columns: Ints  # where each front's columns start, and the last one's end
    border_start: Ints  # where each front's part of `border` starts
    border: Ints
    in_parent: Ints  # for each entry of `border`, its row in the parent's front
    first_child: Ints  # or −1
    sibling: Ints  # the parent's next child, or −1
    panel_start: Ints
    update_start: Ints
    sign: Floats


class Symbolic:
    """A fill-reducing order and its fronts.

    Args:
        pattern: The positions of a symmetric matrix's entries, in both triangles.
        orders: Functions that each compute an elimination order from the pattern's graph. The order
            with the cheapest factorisation is used.
        negative: A mask of the unknowns that have negative pivots, or None if there are none.

    Attributes:
        place: The position of each unknown in the order of elimination.
        factor_size: The number of entries in the panels.
        stack_size: The number of entries in the stack of updates.
        flops: The number of floating-point operations in one factorisation.
    """

    def __init__(
        self,
        pattern: sparse.sparray,
        orders: Sequence[Callable[[sparse.csr_array], Ints]] = (by_metis,),
        negative: Bools | None = None,
    ) -> None:
        entries = sparse.coo_array(pattern)
        off = entries.row != entries.col
        edges = (np.ones(off.sum(), dtype=bool), (entries.row[off], entries.col[off]))
        graph = sparse.csr_array(edges, shape=entries.shape)
        n = graph.shape[0]

        trees = [_tree(graph, method(graph)) for method in orders]
        order, parent, counts = min(trees, key=lambda tree: np.square(tree[2], dtype=float).sum())
        visit, columns = _amalgamate(parent, counts)
        order = order[visit]
        widths, last = np.diff(columns), visit[columns[1:] - 1]
        front_of = np.repeat(np.arange(len(widths)), widths)
        above = np.where(parent[last] < 0, -1, front_of[np.argsort(visit)[parent[last]]])
        heights, sign = counts[last] - 1, np.ones(len(widths))
        if negative is not None:
            order = order[np.lexsort((negative[order], front_of))]
            columns, above = _split_by_sign(front_of, above, negative[order])
            widths, sign = np.diff(columns), 1.0 - 2 * negative[order[columns[:-1]]]
            front_of = np.repeat(np.arange(len(widths)), widths)
        self.place = np.argsort(order)

        indptr, indices = _permuted(graph, order)
        if negative is not None:
            heights = np.zeros(len(widths), dtype=np.int64)
            _find_borders(indptr, indices, front_of, above, heights, heights[:0])
        border_start = np.append(0, np.cumsum(heights))
        border = np.zeros(border_start[-1], dtype=np.int64)
        _find_borders(indptr, indices, front_of, above, border_start.copy(), border)
        self._keys = np.repeat(np.arange(len(widths)), heights) * n + border
        first_child, sibling, update_start, self.stack_size = _schedule(above, heights**2)
        panel_start = np.append(0, np.cumsum(widths * (widths + heights)))
        self.fronts = Fronts(
            columns,
            border_start,
            border,
            border,
            first_child,
            sibling,
            panel_start,
            update_start,
            sign,
        )
        self._front_of, self._parents = front_of, above
        in_parent = self._row_in(np.repeat(above, heights), border)
        self.fronts = self.fronts._replace(
            border=border.astype(np.int32), in_parent=in_parent.astype(np.int32)
        )
        self.factor_size = int(panel_start[-1])
        k, r = widths.astype(float), heights.astype(float)
        self.flops = float((k**3 / 3 + k * k * r + k * r * r).sum())

    def _row_in(self, front: Ints, row: Ints) -> Ints:
        start, end = self.fronts.columns[front], self.fronts.columns[front + 1]
        found = np.searchsorted(self._keys, front * len(self.place) + row)
        return np.where(row < end, row, end + found - self.fronts.border_start[front]) - start

    def above(self, places: Ints) -> Fronts:
        """The fronts, with storage only for the panels that the unknowns at `places` depend on."""
        kept, reached = np.zeros(len(self._parents), dtype=bool), self._front_of[places]
        while len(reached := np.unique(reached[(reached >= 0) & ~kept[reached]])):
            kept[reached], reached = True, self._parents[reached]
        sizes = np.diff(self.fronts.panel_start) * kept
        return self.fronts._replace(panel_start=np.append(0, np.cumsum(sizes)))

    def position(self, row: Ints, column: Ints) -> Ints:
        """The positions of entries in the panels, for `row` ≥ `column` in elimination order."""
        front, columns = self._front_of[column], self.fronts.columns
        width = columns[front + 1] - columns[front]
        offset = self._row_in(front, row) * width + column - columns[front]
        return self.fronts.panel_start[front] + offset


def _tree(graph: sparse.csr_array, order: Ints) -> tuple[Ints, Ints, Ints]:
    """An order, with its elimination tree and the entries in each column of its factor."""
    permuted = _permuted(graph, order)
    parent = _elimination_tree(*permuted)
    return order, parent, _column_counts(*permuted, parent)


def _split_by_sign(front_of: Ints, above: Ints, negative: Bools) -> tuple[Ints, Ints]:
    """Make a front's negative columns the parent of its others. Return the starts and parents."""
    starts = np.flatnonzero(np.diff(2 * front_of + negative, prepend=-1))
    whole = front_of[starts]
    parents = np.where(above[whole] < 0, -1, np.searchsorted(whole, above[whole]))
    first_halves = np.flatnonzero(np.diff(whole) == 0)
    parents[first_halves] = first_halves + 1
    return np.append(starts, len(front_of)), parents


def _permuted(graph: sparse.csr_array, order: Ints) -> tuple[Ints, Ints]:
    rows = graph[order]
    return rows.indptr.astype(np.int64), np.argsort(order)[rows.indices]


@kernel
def _elimination_tree(indptr: Ints, indices: Ints) -> Ints:
    """Liu's algorithm, with path compression."""
    n = len(indptr) - 1
    parent, ancestor = np.full(n, -1), np.full(n, -1)
    for row in range(n):
        for node in indices[indptr[row] : indptr[row + 1]]:
            while 0 <= node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above < 0:
                    parent[node] = row
                node = above
    return parent


@kernel
def _column_counts(indptr: Ints, indices: Ints, parent: Ints) -> Ints:
    """Count the entries in each column of the factor, by following each row's paths in the tree."""
    counts, seen = np.full(len(parent), 1), np.full(len(parent), -1)
    for row in range(len(parent)):
        for node in indices[indptr[row] : indptr[row + 1]]:
            while node < row and seen[node] != row:
                seen[node] = row
                counts[node] += 1
                node = parent[node]
    return counts


_COST_OF_UPDATE = 3.5  # multiply-adds to pass one entry to the parent
_COST_OF_ENTRY = 10.0  # multiply-adds to clear one entry of the factor and solve with it


@kernel
def _amalgamate(parent: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Merge a front into its parent wherever the zeros that this adds cost less than its update.

    Returns:
        The columns in postorder, consecutive within each front, and the start of each front.
    """
    n = len(parent)
    width, size, merged = np.full(n, 1), np.full(n, 1), np.full(n, False)
    for node in range(n):
        above = parent[node]
        if above >= 0:
            k, border = width[node], counts[node] - 1
            grown = width[above] + counts[above] - 1
            extra = k * (grown - border) * ((grown + border + k) / 2 + _COST_OF_ENTRY)
            merged[node] = extra <= _COST_OF_UPDATE * border * border / 2 + 40
            width[above] += k * merged[node]
            size[above] += size[node]
    # From the root down, each front takes the end of its subtree's range and its children the rest.
    top, visit = np.full(n, 0), np.full(n, 0)
    next_column, next_child, starts = np.full(n, 0), np.full(n + 1, n), np.full(n + 1, True)
    for node in range(n - 1, -1, -1):
        holder = top[parent[node]] if parent[node] >= 0 else n
        top[node] = holder if merged[node] else node
        if not merged[node]:
            next_column[node] = next_child[holder]
            next_child[node] = next_child[holder] - width[node]
            next_child[holder] -= size[node]
        next_column[top[node]] -= 1
        visit[next_column[top[node]]] = node
    for place in range(1, n):
        starts[place] = top[visit[place]] != top[visit[place - 1]]
    return visit, np.nonzero(starts)[0]


@kernel
def _find_borders(
    indptr: Ints, indices: Ints, front_of: Ints, above: Ints, filled: Ints, border: Ints
) -> None:
    """Write each front's border from its offset in `filled`, and advance that offset.

    If `border` is empty, the entries are only counted.
    """
    seen = np.full(len(above), -1)
    for row in range(len(front_of)):
        for column in indices[indptr[row] : indptr[row + 1]]:
            front = front_of[column]
            while front < front_of[row] and seen[front] != row:
                seen[front] = row
                if len(border):
                    border[filled[front]] = row
                filled[front] += 1
                front = above[front]


@kernel
def _schedule(above: Ints, sizes: Ints) -> tuple[Ints, Ints, Ints, int]:
    """Link the children, and place the updates on two stacks, for odd and for even depths.

    A front then never writes over the updates that it is reading.
    """
    n = len(above)
    first_child, sibling, side = np.full(n, -1), np.full(n, -1), np.full(n, 0)
    for front in range(n - 1, -1, -1):
        if above[front] >= 0:
            side[front] = 1 - side[above[front]]
            sibling[front] = first_child[above[front]]
            first_child[above[front]] = front
    start, top, peak = np.full(n, 0), np.full(2, 0), np.full(2, 0)
    for front in range(n):
        start[front] = top[side[front]]
        top[side[front]] += sizes[front]
        peak[side[front]] = max(peak[side[front]], top[side[front]])
        if first_child[front] >= 0:
            top[1 - side[front]] = start[first_child[front]]
    for front in range(n):
        start[front] += side[front] * peak[0]
    return first_child, sibling, start, peak[0] + peak[1]
