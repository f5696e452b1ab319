"""DuckDB, then gbstats' sequential test for each comparison and window. Runs in gbstats' own environment."""

import sys

import warehouse
from gbstats.frequentist.tests import (  # pyright: ignore[reportMissingImports]
    SequentialConfig,
    SequentialTwoSidedTTest,
)
from gbstats.models.statistics import (  # pyright: ignore[reportMissingImports]
    ProportionStatistic,
    SampleMeanStatistic,
)

_SUMS = ("n", "purchased", "revenue", "revenue_squares", "clicks", "clicks_squares")
_TOTALS = ", ".join(
    f"sum(sum({name}) filter (variant = '{arm}')) over so_far"
    for arm in ("control", "treatment")
    for name in _SUMS
)
_LOOKS = f"""
select {_TOTALS} from cells group by experiment, hour
window so_far as (partition by experiment order by hour)
"""


def statistics(totals: tuple[float, ...]) -> list[ProportionStatistic | SampleMeanStatistic]:
    n, purchased, revenue, revenue_squares, clicks, clicks_squares = totals
    return [
        ProportionStatistic(n=n, sum=purchased),
        SampleMeanStatistic(n=n, sum=revenue, sum_squares=revenue_squares),
        SampleMeanStatistic(n=n, sum=clicks, sum_squares=clicks_squares),
    ]


def main() -> None:
    connection = warehouse.aggregate(*sys.argv[1:])
    config = SequentialConfig(difference_type="absolute")
    for look in connection.sql(_LOOKS).fetchall():
        if None not in look:
            for arms in zip(statistics(look[: len(_SUMS)]), statistics(look[len(_SUMS) :]), strict=True):
                SequentialTwoSidedTTest(*arms, config).compute_result()
    warehouse.print_arms(connection)


if __name__ == "__main__":
    main()
