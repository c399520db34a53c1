"""The command `sfem`: write a case, check it, run it, and design with it."""

import argparse
import contextlib
import itertools
import json
import logging
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

import sfem_fenicsx as sfem
from sfem_fenicsx.cases.design_values import DesignValues
from sfem_fenicsx.cases.designing import VariedCase
from sfem_fenicsx.cases.deterministic import Deterministic, with_partial_factors
from sfem_fenicsx.cases.kinds import KINDS
from sfem_fenicsx.cases.mistakes import CaseError, nearest
from sfem_fenicsx.cases.reading import read_case
from sfem_fenicsx.cases.remedies import REMEDIES
from sfem_fenicsx.cases.runs.folder import ResultsFolder
from sfem_fenicsx.cases.runs.forecast import forecast
from sfem_fenicsx.cases.runs.ranks import start_ranks, usual_ranks
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.cases.study import Study
from sfem_fenicsx.report.description import Description
from sfem_fenicsx.report.drawing import is_our_png, save_png
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.files.archives import replacing
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

WORLD = MPI.COMM_WORLD


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 on success, 2 after an input error, or 130 after Ctrl-C."""
    given = _parser().parse_args(arguments)
    given.arguments = sys.argv[1:] if arguments is None else list(arguments)
    given.is_own_process = arguments is None  # A caller's process must not become mpiexec.
    with warnings.catch_warnings(), notices.with_remedies(REMEDIES), notices.collecting():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}", sys.stderr)
        try:
            given.action(given)
        except (sfem.Error, OSError) as error:
            lines = str(error).split("\n") if isinstance(error, CaseError) else [error]
            if isinstance(error, OSError) and error.strerror and error.filename:
                lines = [f"{error.strerror}: {error.filename}"]
            _say("\n".join(f"{given.file}: {x}" for x in lines), sys.stderr)
            return 2
        except KeyboardInterrupt:
            _say("Stopped. The same command goes on from the last checkpoint.", sys.stderr)
            return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sfem", description="The reliability of a design on soil that varies."
    )
    parser.add_argument("--version", action="version", version=sfem.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    new = commands.add_parser("new", help="write a commented case to start from")
    new.add_argument("kind", metavar="KIND", help=", ".join(KINDS))
    check = commands.add_parser("check", help="check a case, draw its ground, and time a sample")
    run = commands.add_parser("run", help="do the study, or go on with it, and write the report")
    design = commands.add_parser("design", help="find the value at which the targets are just met")
    design.add_argument("--vary", metavar="KEY", required=True, help="as footings.width")
    design.add_argument(
        "--between", metavar=("LOW", "HIGH"), nargs=2, type=float, required=True, help="its range"
    )
    for command, action in ((new, _new), (check, _check), (run, _run), (design, _design)):
        command.add_argument("file", metavar="FILE", type=Path, help="the case, in TOML")
        command.set_defaults(action=action)
    check.add_argument(
        "--out", metavar="FOLDER", type=Path, help="for the drawing; by default FILE's"
    )
    for command, ending in ((run, "results"), (design, "design")):
        command.add_argument("--out", metavar="FOLDER", type=Path, help=f"by default FILE-{ending}")
    for command in (check, run, design):
        command.add_argument(
            "--ranks", metavar="N", type=int, help="processes; by default one for each core"
        )
    return parser


def _say(text: str, stream: Any = None) -> None:
    """Print on the first rank, replacing characters that the stream cannot encode."""
    stream = stream or sys.stdout
    if WORLD.rank == 0:
        encoding = stream.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def _new(given: argparse.Namespace) -> None:
    if given.kind not in KINDS:
        raise CaseError(f"There is no kind {given.kind!r}. {nearest(given.kind, KINDS)}")
    template = resources.files(__package__).joinpath("templates", f"{given.kind}.toml")
    with raise_on_all_ranks(WORLD):
        if WORLD.rank == 0:
            if given.file.exists():
                raise errors.FileExistsError(
                    "The file already exists, and has not been changed. Give another name."
                )
            with replacing(given.file) as temporary:
                temporary.write_bytes(template.read_bytes())
    _say(f"Edit {given.file}, and then:\n  sfem check {given.file}\n  sfem run {given.file}")


def _check(given: argparse.Namespace) -> None:
    from sfem_fenicsx.report.ground_drawing import draw_ground  # Matplotlib is slow to import.

    start, study = time.monotonic(), Study(file := read_case(given.file))
    measured = [notices.MeshWarning] if study.refinements else []  # The run measures that error.
    with notices.silenced(*measured):
        problem, _ = made = study(0)
    set_up = time.monotonic() - start
    if file.case.partial_factors is not None:
        DesignValues(file.case)
    assert problem.model_description is not None
    description = Description({"model": problem.model_description()}, study.units)
    picture = _free_name((given.out or given.file.parent) / f"{given.file.stem}-ground.png")
    with raise_on_all_ranks(WORLD):
        if WORLD.rank == 0:
            with replacing(picture) as temporary:
                save_png(draw_ground(description), temporary, dpi=130)
    _say(f"{description}\n\n{given.file} is valid. Its ground is drawn in {picture}.")
    if not file.case.is_certain():
        _say(
            forecast(
                study, made, file.case.accuracy, max(given.ranks or usual_ranks(file), 1), set_up
            )
        )


def _free_name(picture: Path) -> Path:
    """The picture's path, numbered if it would replace a file that `sfem check` did not draw."""
    names = (picture.with_stem(f"{picture.stem}-{k}") for k in itertools.count(2))
    return next(x for x in itertools.chain([picture], names) if not x.exists() or is_our_png(x))


def _run(given: argparse.Namespace) -> None:
    file, path = _started(given, "results")
    with notices.collecting() as log:
        study = Study(file)
    with _locked(path, file, study) as folder:
        design_values = with_partial_factors(file)
        if file.case.is_certain():
            found: Any = Deterministic(study, design_values)
        else:
            with _telling_steps():
                found = sfem.assess(study, study.limits, **_keywords(file, study, path))
            found.result.provenance.update(design_values, knowledge=study.knowledge)
        _write(folder, found, file, study, log.texts())
    _say(f"\n{found}\n\nThe report is {path / 'report.html'}")


def _design(given: argparse.Namespace) -> None:
    file, path = _started(given, "design")
    targets = (x.has_target() for x in file.case.limits)
    if file.case.is_certain() or not any([file.case.system.target_index, *targets]):
        raise CaseError("A design needs something that is random, and a limit with a target.")
    with notices.collecting() as log:
        varied = VariedCase(file, given.vary, given.between)
        study = varied.at(given.between[1])
    keywords = _keywords(file, study, path, given.vary)
    if "samples" not in file.case.accuracy.model_fields_set:
        del keywords["samples"]  # A design needs fewer.
        study.defaults.pop("accuracy.samples")
    with _locked(path, file, study) as folder:
        try:
            with _telling_steps():
                found = sfem.design(
                    varied, study.limits, between=given.between, name=given.vary,
                    **keywords,
                )  # fmt: skip
        except sfem.DesignError as error:
            found = error.design
        design_values = with_partial_factors(varied.file_at(found.trials[-1][0]))
        found.assessment.result.provenance.update(design_values, knowledge=study.knowledge)
        _write(folder, found, file, study, log.texts())
    last = f"At {found.trials[-1][0]:g}:\n\n{found.assessment}"
    _say(f"\n{last}\n\n{found}\n\nThe report is {path / 'report.html'}")


def _started(given: argparse.Namespace, ending: str) -> tuple[CaseFile, Path]:
    """The case and its results folder, on as many ranks as are wanted."""
    file = read_case(given.file)
    usual = usual_ranks(file) if given.is_own_process else WORLD.size
    if (ranks := usual if given.ranks is None else given.ranks) != WORLD.size:
        start_ranks(ranks, given.arguments)
    return file, given.out or given.file.with_name(f"{given.file.stem}-{ending}")


@contextlib.contextmanager
def _locked(path: Path, file: CaseFile, study: Study) -> Iterator[ResultsFolder | None]:
    """The results folder, which the first rank holds."""
    folder = None
    try:
        with raise_on_all_ranks(WORLD):
            if WORLD.rank == 0:
                folder = ResultsFolder(path, [file.path, *study.files], study.field)
        yield folder
    finally:
        if folder is not None:
            folder.release()


def _keywords(file: CaseFile, study: Study, path: Path, varied: str = "") -> dict[str, Any]:
    """The arguments of `assess`."""
    accuracy, system, along = file.case.accuracy, file.case.system, None
    if system.length is not None:
        shares = [x.varying_share for x in file.case.limits]
        along = system.model_dump(exclude={"target_index"}) | {"varying": shares}
    return {
        "seed": accuracy.seed, "samples": accuracy.samples, "cv": accuracy.probability,
        "refinements": study.refinements, "tolerance": accuracy.mean, "along": along,
        "observations": study.observations, "system_target": system.target_index,
        "checkpoints": path / "checkpoints" / re.sub(r"\W+", "-", f"{study.key} {varied}".strip()),
    }  # fmt: skip


def _write(
    folder: ResultsFolder | None, found: Any, file: CaseFile, study: Study, notes: list[str]
) -> None:
    """Replace the folder's results by those of an assessment, a design or a single solve."""
    shared: dict[str, Any] = {"units": study.units, "notes": notes}
    title, assessed = file.case.title or file.path.stem, getattr(found, "assessment", found)
    with raise_on_all_ranks(WORLD):
        if folder is None:
            return
        with folder.new_results() as stage:
            if isinstance(assessed, sfem.Assessment):
                assessed.result.write_csv(stage / "samples.csv")
                assessed.result.write_fields(stage)
            summary = found.summary(**shared) | {"title": title, "kind": file.case.kind}
            with replacing(stage / "summary.json") as temporary:
                text = json.dumps(summary, indent=1, allow_nan=False)
                temporary.write_text(text + "\n", encoding="utf-8")
            found.write_report(
                stage / "report.html", title=title, source=file.text, defaults=study.defaults,
                **shared,
            )  # fmt: skip


class _StepPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with tqdm.external_write_mode():
            _say(f"{time.strftime('%H:%M:%S')}  {record.getMessage()}")


@contextlib.contextmanager
def _telling_steps() -> Iterator[None]:
    """Print a line for each step. Unlike the progress bars, these reach a batch job's log."""
    logger, printer = logging.getLogger(sfem.__name__), _StepPrinter()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(printer)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)
