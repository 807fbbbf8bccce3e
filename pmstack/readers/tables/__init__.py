"""A text table or a DataFrame. Its columns' names tell which kind it is, here and nowhere else."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path

import pandas as pd

from pmstack.data import Diagnosis, Kind, Noted, limits
from pmstack.errors import InputError
from pmstack.readers.core import files
from pmstack.readers.core.delimited import Delimited, Row
from pmstack.readers.tables import densities, draws, pointwise, stan

JOINS_CHAINS = True


class Holds(Enum):
    DRAWS = auto()  # of one model, a row for each
    POINTWISE = auto()  # one model's results, as R's loo gives them
    DENSITIES = auto()  # a column for each model


def kind_of(names: Sequence[str], var_names: Sequence[str]) -> Holds:
    if draws.recognises(names, var_names):
        return Holds.DRAWS
    return Holds.POINTWISE if pointwise.recognises(names) else Holds.DENSITIES


def recognises(path: Path) -> bool:
    return True


def read(paths: Sequence[Path], var_names: Sequence[str], parents: Sequence[Path] = ()) -> Noted:
    """One model. `parents` are the fit that Stan generated these quantities from."""
    opened = [_opened(path, var_names) for path in paths]
    if all(kind is Holds.DRAWS for _, kind, _ in opened):
        chains = []
        for at, (table, _, heading) in enumerate(opened):
            with _about(table.path):
                chains.append(stan.chain(table, heading, parents[at : at + 1]))
        return draws.joined(chains, paths, var_names)
    if len(paths) > 1:
        raise files.not_chains(paths)
    ((table, kind, heading),) = opened
    with _about(table.path):
        if kind is Holds.POINTWISE:
            return Noted(pointwise.read(table, heading))
        return _only(_models_of(table))


def models_in(source: Path | pd.DataFrame, var_names: Sequence[str]) -> list[tuple[str, object]]:
    """Each model's name and data, for a table that stands for all the fits."""
    if isinstance(source, pd.DataFrame):
        if kind_of(list(map(str, source.columns)), var_names) is not Holds.DENSITIES:
            return [("model_1", source)]
        limits.require_models(source.shape[1])
        densities.require_only_models(source)
        return _models(source)
    table, kind, _ = _opened(source, var_names)
    if kind is not Holds.DENSITIES:
        return [(Path(source.name.removesuffix(".gz")).stem, source)]
    with _about(source):
        return _models_of(table)


def of_frame(frame: pd.DataFrame, var_names: Sequence[str]) -> Noted:
    """One model."""
    kind = kind_of(list(map(str, frame.columns)), var_names)
    if kind is Holds.DRAWS:
        return draws.joined([draws.of_frame(frame)], [], var_names)
    if kind is Holds.POINTWISE:
        return Noted(pointwise.of_frame(frame))
    return _only(_models(frame))


def stan_program(path: Path) -> str | None:
    return stan.settings_of(_opened(path, ())[0]).get("model")


def _opened(path: Path, var_names: Sequence[str]) -> tuple[Delimited, Holds, Row]:
    """Also the row of names, which may stand below a title."""
    with _about(path):
        table = Delimited(path)
        for row, below in zip(table.head, [*table.head[1:], None], strict=False):
            if below and not any(map(draws.is_value, filter(None, below[1]))):
                continue  # a title
            if any(cell.startswith("-") and draws.is_value(cell) for cell in row[1]):
                break  # no heading, though its label may look like one
            if (kind := kind_of(row[1], var_names)) is not Holds.DENSITIES:
                return table, kind, row
        if "stan_version_major" in stan.settings_of(table):
            if not table.head:
                raise InputError("Stan has written no draws. Let the run finish.")
            return table, Holds.DRAWS, table.head[0]
    return table, Holds.DENSITIES, (0, [])


def _models(frame: pd.DataFrame, notes: Sequence[Diagnosis] = ()) -> list[tuple[str, object]]:
    """What is to be said of the whole table is said of its first model."""
    pairs = enumerate(frame.items())
    return [
        (str(name), Noted(content, () if at else tuple(notes))) for at, (name, content) in pairs
    ]


def _models_of(table: Delimited) -> list[tuple[str, object]]:
    limits.require_models(max((len(cells) - 1 for _, cells in table.head), default=0))
    frame = densities.read(table)
    notes = [Diagnosis(Kind.CODE_PAGE)] * table.lines.guessed
    return _models(
        frame, notes + [Diagnosis(Kind.COLUMNS_LIKE_POINTS)] * densities.looks_turned(frame)
    )


def _only(models: list[tuple[str, object]]) -> Noted:
    if len(models) != 1:
        raise InputError(
            f"the table has {len(models)} columns, and none is named as a log likelihood. If they "
            "are models, pass the table alone, in place of all the fits. If they are observations "
            "and the rows are draws, name them log_lik[1], log_lik[2] and so on."
        )
    return Noted.wrapping(models[0][1])


@contextmanager
def _about(path: Path) -> Iterator[None]:
    with files.explaining(path):
        try:
            yield
        except InputError as error:
            raise InputError(f"in {str(path)!r}, {error}") from None
