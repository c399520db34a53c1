"""Stating the same ground in another way moves no answer by more than its stated error.

`SFEM_INVARIANCE` is the number of cases of each kind. Every new kind of case joins `KINDS`.
"""

import copy
import os
import time

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx.cases import kinds
from sfem_fenicsx.cases.reading import read_case
from sfem_fenicsx.cases.study import Study
from sfem_fenicsx.runtime import notices

from ordinary_cases import CHANGES, KINDS, mirror, text_of

CASES = int(os.environ.get("SFEM_INVARIANCE", 0))
STATED = {"settlement": 0.01, "settlement 1": 0.01, "settlement 2": 0.01, "final settlement": 0.01}
STATED |= {"time to 50 %": 0.03, "time to 90 %": 0.03, "flow": 0.01, "uplift": 0.01}
STATED |= {"exit gradient": 0.03, "uplift ratio": 0.01}
BOUNDS = ("lower bound", "upper bound")


def answers(case, level, folder):
    """The outputs at the medians, as `sfem run` finds them on one of its meshes."""
    path = folder / "case.toml"
    path.write_text(text_of(case))
    with notices.silenced(sfem.MeshWarning):
        problem, outputs = Study(read_case(path))(level)
        kept = (name for name in (*STATED, *BOUNDS) if name in outputs)
        scalars = {n: outputs[n] for n in kept if not isinstance(outputs[n], sfem.History)}
        return sfem.evaluate(problem, scalars)


def test_every_kind_of_case_is_tried():
    assert KINDS.keys() == kinds.KINDS.keys()


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=CASES or 2, phases=[Phase.generate])
@given(rng=st.randoms(use_true_random=True))  # Its cases differ more than with drawn values.
def test_no_restatement_moves_an_answer(kind, tmp_path_factory, rng):
    case, folder, start = KINDS[kind](rng), tmp_path_factory.mktemp(kind), time.monotonic()
    changes = [change for change in CHANGES if rng.random() < 0.6]
    is_cheap = kind in ("settlement", "seepage")
    level = rng.choice([0, 2] if is_cheap else [*[0] * 11, 2] if CASES else [0])
    if kind == "bearing" and not CASES:  # A footing on sand takes long to close its bounds.
        case["accuracy"] = {"gap": 0.2}
    if kind == "soft_soil":  # Each refinement takes ten times as long.
        level = min(level, 1)
        if not CASES:
            case |= {"ground": {"width": 3.0}, "fill": {"pressure": 50.0}, "footings": []}
    if kind == "consolidation" and case["layers"][1:] and "footings" in case:
        level = min(level, 1)  # Twice would make half a million dofs.
    changed = copy.deepcopy(case)
    for change in changes:
        change(changed)
    before, after = answers(case, 0, folder), answers(changed, level, folder)
    if kind == "seepage" and mirror in changes:  # The walls have changed ends.
        del before["uplift"], before["exit gradient"]
    moved = {name: after[name] / x - 1 for name, x in before.items() if x}
    print(
        kind, level, {n: f"{x:+.2%}" for n, x in moved.items()}, f"{time.monotonic() - start:.0f} s"
    )
    story = f"{[change.__name__ for change in changes]}, level {level}, of\n{text_of(case)}"
    if kind in ("slope", "bearing", "wall"):
        lows, highs = ([x[name] for x in (before, after)] for name in BOUNDS)
        assert max(lows) <= min(highs), story
        gap = case.get("accuracy", {}).get("gap", 0.03)
        assert all(y <= (1 + gap) * x for x, y in zip(lows, highs, strict=True)), story
    elif kind == "dike":
        assert abs(moved["uplift ratio"]) < 0.01 and abs(moved["flow"]) < 0.1, story
        assert all(abs(moved[name]) < 0.05 for name in BOUNDS), story
    else:
        assert all(abs(x) <= STATED[name] for name, x in moved.items()), story
