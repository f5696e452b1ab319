"""Every table of the study. A table's place seeds it, so add new ones at the end."""

from . import alarms, decisions, doubts, early, efficiency, families, kinds, limits, metrics, planning, ramps

TABLES = {
    study.__name__: study
    for study in [
        alarms.peeking,
        alarms.splits,
        efficiency.priors,
        efficiency.rivals,
        families.corrections,
        families.counterexample,
        metrics.guarantees,
        metrics.split_test,
        limits.few_orders,
        limits.large_effects,
        ramps.changing_splits,
        ramps.steady_splits,
        ramps.weighing_cost,
        planning.planned_errors,
        planning.planned_power,
        planning.sizes,
        decisions.negligible,
        decisions.differing_levels,
        early.early_alarms,
        early.early_harm,
        kinds.caps,
        kinds.quantiles,
        kinds.covariates,
        kinds.clusters,
        kinds.picks,
        doubts.sound_doubts,
        doubts.flaws_found,
    ]
}
