import pytest

from support import run


def test_the_import_works_as_the_first_line():
    assert run(None, "-W", "error", "-c", "import sfem_fenicsx; print('ok')").stdout == "ok\n"


@pytest.mark.parametrize(
    ("before", "cause"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "Cannot import dolfinx"),
        (
            "from mpi4py import MPI; import dolfinx; dolfinx.default_scalar_type = complex",
            "complex128",
        ),
    ],
)
def test_a_missing_or_complex_dolfinx_says_what_to_install(before, cause):
    message = run(None, "-c", f"{before}; import sfem_fenicsx", check=False).stderr
    assert "ImportError" in message and cause in message
    assert "pip install dolfinx-solver-real" in message and "conda-forge" in message


def test_an_untested_dolfinx_gets_a_warning():
    script = "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.12.0.dev0'"
    message = run(None, "-c", f"{script}; import sfem_fenicsx").stderr
    assert "tested with DOLFINx 0.11, and this is 0.12.0.dev0" in message
