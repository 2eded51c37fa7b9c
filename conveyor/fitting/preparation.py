"""The steps of a fit that come before any neuron: sample, complete, filter, standardise and encode."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from conveyor.core.batch import Batch
from conveyor.core.units import Encoded, Raw
from conveyor.exceptions import DataError
from conveyor.fitting.base.config import ColumnSpec, FitConfig
from conveyor.fitting.base.folds import FOLDS, fold_of
from conveyor.fitting.base.rows import ChunkedData
from conveyor.fitting.columns.bounds import ParsedBounds
from conveyor.fitting.columns.censoring import censored_gaps, fit_tobit
from conveyor.fitting.columns.coding import FoldCodings, fit_codings, needs_log
from conveyor.fitting.columns.marginals import fit_pareto_tails
from conveyor.fitting.columns.statistics import fit_column_stats, variables_of, warn_of_shape
from conveyor.fitting.cross_fitting import Sample
from conveyor.fitting.robust.prefilter import prefilter
from conveyor.model.preprocessing.columns import Columns

MIN_ROWS_TO_FILTER = 12
_CELLS_FOR_TAILS = 50_000


@dataclass(frozen=True)
class RawTable:
    """A table in the user's units, as the first steps pass it on.

    Attributes:
        rows: all of this process's rows.
        n_rows: the count of all processes' rows.
        sample: the rows that are held in memory. They are the same in every process.
        row_numbers: (rows of the sample,), their numbers in the table.
        original_gaps: a mask of the sample's gaps, from before any was drawn.
        is_lognormal: (N,), the columns whose censored gaps were drawn from a lognormal distribution.
        complete: draws the censored gaps of other rows of the table, given their numbers in it.
        unfiltered: the sample with its suspect cells still in, if a robust fit has masked them.
    """

    rows: Raw[ChunkedData]
    n_rows: int
    sample: Raw[Batch]
    row_numbers: Tensor
    original_gaps: Tensor
    is_lognormal: Tensor
    complete: Callable[[Batch, Tensor], Batch] | None = None
    unfiltered: Raw[Batch] | None = None


@dataclass(frozen=True)
class EncodedTable:
    """A table as the neurons read it. Rows without a known cell are left out."""

    rows: Encoded[ChunkedData]
    sample: Sample
    codings: FoldCodings


def draw_sample(rows: Raw[ChunkedData], config: FitConfig) -> RawTable:
    """The table, with a random sample of its rows."""
    sample, row_numbers, n_rows = rows.sample(config.preset.sample_size(rows.width), config.seed)
    if n_rows == 0:
        raise DataError("The table has no rows. Give at least one.")
    no_columns = torch.zeros(rows.width, dtype=torch.bool, device=rows.device)
    return RawTable(
        rows, n_rows, sample, row_numbers, original_gaps=sample.known == 0, is_lognormal=no_columns
    )


def complete_censored(
    table: RawTable, bounds: ParsedBounds, spec: ColumnSpec, config: FitConfig
) -> RawTable:
    """The table with its censored gaps drawn from a Tobit model, so that the fit learns of that region."""
    if not config.is_soft:
        # The paper's neurons project on the bounds instead.
        bounds = bounds._replace(lies_elsewhere=torch.zeros_like(bounds.lies_elsewhere))
    is_censored = censored_gaps(bounds.with_box(table.sample)).any(0)
    if not is_censored.any():
        if table.sample.box is None:
            return table
        return replace(table, rows=table.rows.map(Batch.without_box), sample=table.sample.without_box())

    device = table.rows.device
    variable = variables_of(spec.categories, table.rows.width).to(device)
    is_number = variable.bincount()[variable] == 1
    on_rank_zero = table.rows.process_group.on_rank_zero
    tobit = on_rank_zero(lambda: fit_tobit(bounds.with_box(table.sample), is_number, config.seed)).to(
        device
    )
    is_lognormal = torch.zeros_like(is_censored)
    is_lognormal[tobit.columns] = tobit.logarithmic

    def complete(rows: Batch, row_numbers: Tensor) -> Batch:
        return tobit.complete(bounds.with_box(rows), row_numbers, config.seed)

    return replace(
        table,
        rows=table.rows.map_numbered(complete),
        sample=complete(table.sample, table.row_numbers),
        is_lognormal=is_lognormal & is_censored,
        complete=complete,
    )


def mask_suspect_cells(table: RawTable, spec: ColumnSpec, config: FitConfig) -> RawTable:
    """For a robust fit, the table with its suspect cells made gaps."""
    if not config.robust or table.n_rows < MIN_ROWS_TO_FILTER:
        return table
    process_group = table.rows.process_group
    subset = random_subset(table.sample, config.preset.selection_size(table.rows.width))
    suspects, outlier_filter = process_group.on_rank_zero(
        lambda: prefilter(table.sample.take(subset), spec.categories, config.repair_parameters, config.seed)
    )
    if len(subset) < table.n_rows:
        outlier_filter = outlier_filter.to(table.rows.device)
        rows = table.rows.map(outlier_filter.apply)
        sample = outlier_filter.apply(table.sample)
    else:
        # The subset is the whole table, which the first process then holds alone.
        sample = table.sample.hide(suspects.to(table.rows.device))
        share = sample.take(slice(None if process_group.rank == 0 else 0))
        rows = ChunkedData([share], process_group)
    return replace(table, rows=rows, sample=sample, unfiltered=table.sample)


def logarithmic_columns(table: RawTable, spec: ColumnSpec, config: FitConfig) -> Tensor:
    """A mask (N,) of the columns to model by their logarithm."""
    is_allowed = config.is_soft and config.options.warp is not False and spec.scale is None
    return (needs_log(table.sample) | table.is_lognormal) & is_allowed


def fit_columns(
    table: RawTable, bounds: ParsedBounds, logarithmic: Tensor, spec: ColumnSpec, config: FitConfig
) -> Columns:
    """Each column's centre, scale, limits and marginal statistics."""
    columns = fit_column_stats(
        table.rows,
        spec,
        centred=config.options.offset,
        clipped=not config.is_unregularised,
        logarithmic=logarithmic,
        bounds=bounds.hard_bounds if config.is_soft else bounds.given,
        projected=not config.is_soft,
    )
    subset = random_subset(table.sample, _CELLS_FOR_TAILS // table.rows.width + 1000)
    filtered = columns.standardise(table.sample.take(subset))
    unfiltered = (
        filtered if table.unfiltered is None else columns.standardise(table.unfiltered.take(subset))
    )
    columns.tails = fit_pareto_tails(filtered, unfiltered, columns, columns.select_active(logarithmic))
    return columns


def encode_table(
    table: RawTable, columns: Columns, logarithmic: Tensor, spec: ColumnSpec, config: FitConfig
) -> EncodedTable:
    """Standardise the rows, fit the coding, and encode each row by the coding of its fold."""
    rows = table.rows.map(columns.standardise)
    warn_of_shape(rows, columns, spec.names)
    sample = columns.standardise(table.sample)
    codings = fit_codings(rows, sample, columns, columns.select_active(logarithmic), config.seed)

    def encode(block: Batch, row_numbers: Tensor) -> Batch:
        encoded = codings.encode(block, fold_of(row_numbers, config.seed))
        return encoded.take(encoded.known.any(1))

    is_informative = sample.known.any(1)
    sample = sample.take(is_informative)
    unfiltered = (
        sample if table.unfiltered is None else columns.standardise(table.unfiltered).take(is_informative)
    )
    row_numbers = table.row_numbers[is_informative]
    # Of a handful of rows, none can be held out.
    fold = fold_of(row_numbers, config.seed) if sample.rows >= FOLDS else torch.full_like(row_numbers, -1)
    in_memory = Sample(sample, codings.encode(sample, fold), unfiltered, fold, row_numbers)
    return EncodedTable(rows.map_numbered(encode), in_memory, codings)


def random_subset(batch: Batch, size: int) -> Tensor:
    """The sorted indices of at most `size` of a batch's rows, the same for every seed."""
    order = torch.randperm(batch.rows, generator=torch.Generator().manual_seed(0), device="cpu")
    return order[:size].sort().values.to(batch.values.device)
