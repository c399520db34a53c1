"""Run again those samples of an earlier release's checkpoint that it may have got wrong.

Release 0.1.0 judged symmetry, quadrature and regularity by one trial sample, and missed a solver
that diverged inside a callable.
"""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from sfem_fenicsx.results.record import Record
from sfem_fenicsx.runtime.arrays import Bools
from sfem_fenicsx.runtime.mpi import summed
from sfem_fenicsx.studies.collector import Collector
from sfem_fenicsx.studies.model import Model
from sfem_fenicsx.studies.sampling import Sampler
from sfem_fenicsx.studies.scheduler import Scheduler

FAULTY_RELEASE = "0.1.0"
_EXTREMES = 4  # at each end of each output
_TOLERANCE = 1e-4  # An iterative solver differs by less from one partition to another.


def wrong_samples(
    scheduler: Scheduler, model: Model, sampler: Sampler, stored: Record
) -> Iterator[str]:
    """Say what the stored samples have that a solve does not give. Collective."""
    suspects = _suspects(model, stored)
    if not suspects.any():
        return
    fresh = Record(
        {name: output.accumulator() for name, output in model.outputs.items()}, ~suspects
    )
    fresh.resize(end := len(suspects))
    collector = Collector(scheduler, model, sampler, fresh, stop=False)
    pending = collector.pending(end)
    while len(pending):
        pending = collector.round(pending, end, [])[1]
    collector.merge()
    for index, reason in sorted(fresh.failures.items())[:1]:
        yield f"sample {index} was taken as sound, but {reason.rstrip('.')}"
    for name, then in stored.scalars.items():
        now = fresh.scalars[name]
        room = _TOLERANCE * (np.abs(now) + np.median(np.abs(then[suspects]))) + _rounding(stored)
        for index in np.flatnonzero(np.abs(now - then) > room)[:1]:
            yield f"{name!r} in sample {index} is {then[index]:.6g}, and should be {now[index]:.6g}"
    for name, field in stored.fields.items():
        old, new = field.moments, fresh.fields[name].moments
        if old.count == new.count:
            squares = np.array([((old.mean - new.mean) ** 2).sum(), (new.mean**2).sum()])
            change, size = np.sqrt(summed(model.group, squares))
            if change > _TOLERANCE * size + _rounding(stored):
                yield f"the mean of {name!r} is off by {100 * change / size:.2g} %"


def _rounding(record: Record) -> float:
    """The size of an output that is zero in theory."""
    return 1e-11 * max((np.nanmedian(np.abs(x)) for x in record.scalars.values()), default=0.0)


def _suspects(model: Model, stored: Record) -> Bools:
    """Every sample of a form that can switch; and the extreme ones where nothing shows the form."""
    sound = stored.done.copy()
    sound[list(stored.failures)] = False
    if model.may_switch():
        return sound
    suspects = np.zeros_like(sound)
    if model.callables or any(isinstance(x, fem.Form) for x in model.definition()):
        for values in stored.scalars.values():
            order = np.flatnonzero(sound)[np.argsort(values[sound])]
            suspects[order[:_EXTREMES]] = suspects[order[-_EXTREMES:]] = True
    return suspects
