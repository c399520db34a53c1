"""A small probability after updating, by subset simulation from the posterior's samples."""

import math
from contextlib import ExitStack

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import threshold
from sfem_fenicsx.probability.estimators.families import effective_count
from sfem_fenicsx.probability.sampling.subspace_normal import SubspaceNormal
from sfem_fenicsx.results.reliability import RareEvent
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.progress import activity
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.response import responses_of
from sfem_fenicsx.studies.reliability.chains import States, Walk, grown, more_chains, run_chains
from sfem_fenicsx.studies.reliability.draws import skewed_estimate
from sfem_fenicsx.studies.reliability.limit_state import LimitState, quietly, warn_of_shortfall
from sfem_fenicsx.studies.updating.particles import Particles, Target
from sfem_fenicsx.studies.updating.sampler import judge_failures

_LEVEL = 1000  # samples, and half as many for a rough answer
_SHORT_STEP, _SHORTEST_STEP, _REPEATS = 0.2, 0.04, 6
_TAIL = 0.03  # On a ridge, only this share of the posterior's samples counts towards the error.
_PILOT, _FEW_FIT = 96, 0.2


class RareSearch:
    """Keeps a posterior's samples, and nothing that their study has compiled."""

    def __init__(
        self, definition: Definition, particles: Particles, key: tuple[int, ...],
        comm: MPI.Intracomm,
    ) -> None:  # fmt: skip
        self._definition, self.key, self._comm = definition, key, comm
        self.xi, self.target, self.reference = particles.xi, particles.target, particles.reference
        self._worth = effective_count(particles.families)

    def __call__(
        self, name: str, above: float | None, below: float | None, cv: float, solves: int,
        checkpoint: FilePath | None,
    ) -> RareEvent:  # fmt: skip
        """Add runs until their mean is accurate enough. Collective."""
        sign, level = threshold(above, below)
        last = {f"output {name}": self._definition.outputs[name]}
        study = self._definition._replace(outputs=self.target.likelihood.outputs | last)
        settings = {"above": above, "below": below, "cv": cv, "solves": solves}
        with ExitStack() as stack:
            log = stack.enter_context(notices.collecting())
            response = stack.enter_context(responses_of(study, self._comm, settings))
            if checkpoint is not None:
                response.keep_in(checkpoint, {}, stack)
            limit = LimitState(response, sign, level, log)
            with quietly(), activity(f"Seeking the small probability of {name!r}"):
                walk = _PosteriorWalk(limit, self)
                size = _LEVEL // 2 if cv > 0.4 and not walk.is_ridge else _LEVEL
                first = run_chains(limit, (*self.key, 3), size, walk)
                p, found, freedom = more_chains(limit, first, cv, solves, walk)
            judge_failures(response)
            warn_of_shortfall(found, cv, limit)
            if response.journal is not None:
                response.journal.save()
            # All runs start from the same samples. On a ridge they keep those samples' far tail.
            found = math.sqrt(found**2 + 1 / self._worth / (_TAIL if walk.is_ridge else 1))
            return RareEvent(
                skewed_estimate(p, found, freedom), found, response.solves,
                np.unique(first.outputs)[:: -int(sign)], None, "subset simulation after updating",
                **limit.account(self.key),
            )  # fmt: skip


class _PosteriorWalk(Walk):
    """Chains in the posterior. Each run's first level continues that of the run before."""

    def __init__(self, limit: LimitState, search: RareSearch) -> None:
        super().__init__(limit)
        self._target: Target = search.target
        self._whole = self._around = search.reference
        count = min(len(search.xi), _LEVEL)
        xi = search.xi[np.arange(count) * len(search.xi) // count]
        self._last = States(xi, *self.evaluate(xi), np.arange(count))
        # On a curved ridge, few samples of the normal density are as likely as the posterior's.
        others = self._whole.samples(limit.response.normals((*search.key, 4), range(_PILOT)))
        self.is_ridge = (
            np.mean(self.evaluate(others)[1] > np.quantile(self._last.logs, 0.1)) < _FEW_FIT
        )
        self._length = 0.3 if self.is_ridge else 0.8

    def first(self, key: tuple[int, ...], count: int) -> States:
        chains, self._around = len(self._last.y), self._whole
        self.repeats = 3 * _REPEATS if self.is_ridge else 1
        found = grown(self, (*key, 0), self._last, -np.inf, count + chains, self._length)[0]
        self._last = found.at(slice(-chains, None))
        return found.at(slice(chains, None))

    def aimed_at(self, seeds: States, length: float) -> tuple[States, float]:
        """Where the steps have become short, as on a curved ridge, follow the seeds' own shape.

        Chains of short steps lag behind the levels, and find far too little.
        """
        old = self._around
        if length > _SHORT_STEP and old is self._whole and not self.is_ridge:
            return seeds, length
        if length < _SHORTEST_STEP:
            raise errors.SearchError(
                f"The output does not reach {self.limit.level:g}: the chains stall near "
                f"{self.limit.sign * seeds.y.max():.6g}. Either the observations rule that level "
                "out, or they are too sharp for so nonlinear a model, and need a larger std."
            )
        own = old.fitted(seeds.xi, 100 * len(seeds.y))
        # A density as narrow as the seeds would keep the chains out of the tail.
        self._around = SubspaceNormal(own.basis, own.mean, 16 * own.covariance)
        self.repeats = _REPEATS
        change = old.log_ratio(seeds.xi) - self._around.log_ratio(seeds.xi)
        return seeds._replace(logs=seeds.logs + change), 0.3

    def step(self, xi: Floats, normals: Floats, length: float) -> Floats:
        return self._around.step(xi, normals, length)

    def evaluate(self, xi: Floats) -> tuple[Floats, Floats]:
        table = self.limit.response.tolerantly(xi)
        y = np.nan_to_num(self.limit.sign * table[:, -1], nan=-np.inf)
        return y, self._target.logarithm(xi, table) - self._around.log_ratio(xi)
