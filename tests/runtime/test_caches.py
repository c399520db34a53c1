import fcntl
import time

import numba
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numba.core.itanium_mangler import mangle_type

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.runtime.caches import CompilerOptions, compile_form

from support import WORLD, box, on_ranks, run


def area():
    return fem.assemble_scalar(compile_form(3.0 * ufl.dx(box((2, 2)))))


def test_ranks_share_an_empty_cache_and_survive_a_killed_compilation(tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    assert np.allclose(on_ranks(3, area, env=env), 3.0)
    (ready,) = tmp_path.rglob("ready")
    # A process that is killed while it compiles leaves the source, and nothing else.
    for file in ready.parent.iterdir():
        if file.suffix != ".c":
            file.unlink()
    assert np.allclose(on_ranks(2, area, env=env), 3.0)


def areas_without_locks(folder):
    fcntl.flock = lambda *_: None  # as where a lock holds within one machine alone
    time.sleep(0.1 * WORLD.rank)
    own = CompilerOptions(jit_options={"cache_dir": folder / f"machine {WORLD.rank}"})
    shared = compile_form(3.0 * ufl.dx(box((2, 2), comm=WORLD)), own)
    time.sleep(0.1 * WORLD.rank)
    return area(), WORLD.allreduce(fem.assemble_scalar(shared))


def test_ranks_compile_where_locks_or_caches_are_local_to_a_machine(tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    assert np.allclose(on_ranks(2, areas_without_locks, tmp_path, env=env), 3.0)
    assert len(list(tmp_path.rglob("*.so"))) == len(list(tmp_path.rglob("ready"))) == 3


@pytest.mark.long
def test_kernels_compile_at_once_on_many_ranks_where_their_folder_cannot_be_written(tmp_path):
    (tmp_path / "__pycache__").write_text("A file in its place stops even root.")
    script = tmp_path / "kernels.py"
    script.write_text(
        "from sfem_fenicsx.runtime.caches import kernel\n"
        "@kernel\n"
        "def double(x):\n"
        "    return 2 * x\n"
        "assert double(2) == 4 and double(0.25) == 0.5\n"
    )
    run(3, script, env={"XDG_CACHE_HOME": str(tmp_path / "cache")})
    assert len(list((tmp_path / "cache").rglob("*.nbc"))) == 2
    run(None, script, env={"XDG_CACHE_HOME": str(script / "nowhere")})


def name_of_the_first_vector(width):
    return mangle_type(numba.from_dtype(lanes._vector(np.dtype(float), width)))


def test_two_processes_give_the_code_for_two_widths_different_names():
    assert on_ranks(1, name_of_the_first_vector, 4) != on_ranks(1, name_of_the_first_vector, 8)
