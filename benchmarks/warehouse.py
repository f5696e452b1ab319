"""The yardstick: DuckDB doing only the join and the aggregation. Prints the visitors that it counted."""

import sys

import duckdb

QUERY = """
with log as not materialized (select * from {reader}($files)),
firsts as (
    select visitor, experiment, min(timestamp) as exposed, arg_min(variant, timestamp) as variant
    from log where variant is not null group by all
),
visitors as (
    select f.experiment, f.variant, f.exposed,
        (count(*) filter (o.event = 'purchase') > 0)::int as purchased,
        coalesce(sum(o.value) filter (o.event = 'purchase'), 0) as revenue,
        count(*) filter (o.event = 'click') as clicks
    from firsts f left join (from log where event in ('purchase', 'click')) o
        on o.visitor = f.visitor and o.timestamp between f.exposed and f.exposed + interval 24 hour
    group by f.visitor, f.experiment, f.variant, f.exposed
)
select experiment, variant, epoch_us(exposed) // 3600000000 + 24 as hour, count(*) as n,
    avg(purchased), var_samp(purchased), avg(revenue), var_samp(revenue),
    avg(clicks) as clicks, var_samp(clicks)
from visitors group by all
"""

if __name__ == "__main__":
    folder, form = sys.argv[1:]
    connection = duckdb.connect()
    connection.execute("set enable_progress_bar = false")
    query = "create table cells as " + QUERY.format(reader=f"read_{form}")
    connection.execute(query, {"files": f"{folder}/*.{form}"})
    print(*connection.execute("select sum(n), round(sum(n * clicks))::bigint from cells").fetchall()[0])
