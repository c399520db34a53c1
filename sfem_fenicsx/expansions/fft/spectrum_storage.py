"""Store a distributed spectrum as if one rank had held all of it."""

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.covariance.slabs import Slabs
from sfem_fenicsx.expansions.fft.spectrum import SpreadSpectrum
from sfem_fenicsx.runtime.files import blocks
from sfem_fenicsx.runtime.files.archives import Archive, Streamed


def whole_arrays(spectrum: SpreadSpectrum) -> tuple[Streamed, Streamed]:
    """Stream the `waves` and the `roots` of all ranks to the rank that writes the file."""
    comm, places, count, roots = spectrum.comm, spectrum.places, spectrum.count, spectrum.roots
    waves = blocks.to_writer(comm, places, spectrum.whole_waves.__getitem__, count)
    pairs = np.ndindex(roots.shape[:2])
    lines = (blocks.to_writer(comm, places, roots[pair].__getitem__, count) for pair in pairs)
    entries = (block for line in lines for block in line.blocks)
    return waves, Streamed((*roots.shape[:2], count), entries, roots.dtype.str)


def own_part(
    archive: Archive,
    comm: MPI.Comm,
    shape: tuple[int, ...],
    periods: tuple[int, ...],
    waves: str,
    roots: str,
) -> SpreadSpectrum:
    """Read this rank's part of a stored spectrum. `waves` and `roots` name the stored arrays."""
    slabs, found = Slabs(comm, periods), []
    for start, block in blocks.stored_blocks(archive, waves):
        line, column = np.divmod(block, periods[-1] // 2 + 1)
        column -= slabs.columns.start
        own = np.flatnonzero((column >= 0) & (column < slabs.half[-1]))
        found.append((start + own, line[own] * slabs.half[-1] + column[own]))
    places, local = map(np.concatenate, zip(*found, strict=True))
    kinds, _, count = blocks.stored_shape(archive, roots)
    wanted = (count * np.arange(kinds**2)[:, None] + places).ravel()
    values = blocks.stored_rows(archive, roots, wanted, flat=True)
    values = values.reshape(kinds, kinds, len(places))
    return SpreadSpectrum(shape, periods, local, values, comm, places, count)
