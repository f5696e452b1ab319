"""The exports that `init` knows. To add one, describe it in `VENDORS`."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ....transforms.check.spelling import loose


@dataclass(frozen=True)
class Vendor:
    """One tool's export.

    Attributes:
        signs: Columns that together tell it from other logs.
        columns: For each role, where the export may hold it, the best first and "|" between them.
        exposures: The events that say that a visitor met a variant.
        exposure: What else an exposure must pass, if the export has those columns.
        where: The same for every row.
        stamps: What begins the name of a column that holds one experiment's arm on every event.
        joined: A column whose cells are an experiment's name, a hyphen and an arm.
        rule: A column with the targeting rule that chose the arm. Only some rules choose at random.
        arm_values: Columns that say what an arm is, where its own name may not show the control.
        control: The control's name, if the tool fixes it.
        failed: The arm that stands for an error in the tool.
        has_people: Whether the tool takes a person on several devices for one visitor.
        has_unidentified: Whether rows without any id are to be expected.
        has_intraday: Whether a day may be exported twice, first in an intraday table.
        order_id: The column of an order's id, if it has no telling name.
        kind: A column with the kind of each event, which names those that `event` does not.
        housekeeping: A pattern for the events that are no outcome.
        remark: What the user should know about the roles.
    """

    name: str
    signs: tuple[str, ...]
    columns: dict[str, str]
    exposures: tuple[str, ...] = ()
    exposure: dict[str, Any] = field(default_factory=dict)
    where: dict[str, Any] = field(default_factory=dict)
    stamps: str | None = None
    joined: str | None = None
    rule: str | None = None
    arm_values: tuple[str, ...] = ()
    control: str | None = None
    failed: str | None = None
    has_people: bool = False
    has_unidentified: bool = False
    has_intraday: bool = False
    order_id: str | None = None
    kind: str | None = None
    housekeeping: str | None = None
    remark: str | None = None

    def is_housekeeping(self, event: str) -> bool:
        """Whether the tool sends this event for its own purposes."""
        return event in self.exposures or bool(self.housekeeping and re.fullmatch(self.housekeeping, event))


_GA4 = Vendor(
    "GA4",
    signs=("event_name", "event_timestamp", "user_pseudo_id"),
    columns={
        "timestamp": "event_timestamp",
        "visitor": "user_pseudo_id",
        "alias": "user_id",
        "experiment": "event_params.experiment_id|event_params.experiment_name",
        "variant": "event_params.variation_id|event_params.variant_id|event_params.variant_name",
        "event": "event_name",
        "value": "event_params.value|ecommerce.purchase_revenue|event_value_in_usd",
    },
    exposures=("experiment_viewed", "experience_impression"),
    joined="event_params.exp_variant_string",
    has_unidentified=True,
    has_intraday=True,
    housekeeping="session_start|first_visit|first_open|user_engagement",
)

_SNOWPLOW = Vendor(
    "Snowplow",
    signs=("collector_tstamp", "se_action"),
    columns={
        "timestamp": "collector_tstamp",
        "visitor": "domain_userid",
        "alias": "user_id",
        "experiment": "se_label",
        "variant": "se_property",
        "event": "se_action",
        "value": "se_value|tr_total",
        "event_id": "event_id",
    },
    order_id="tr_orderid",
    kind="event",
    housekeeping="transaction_item|page_ping|unstruct|struct",
    remark="Snowplow has no standard exposure: this takes a structured event's label and property.",
)

_SPLIT_FLAG = "splitName|split|featureFlagName|feature"
# The labels that Split gives to a visitor whom no rule has put into an arm at random.
_SPLIT_OUTSIDERS = ["not in split", "killed", "exception", "not ready", "definition not found"]

VENDORS = (
    Vendor(
        "Optimizely",
        signs=("visitor_id", "variation_id", "is_holdback"),
        columns={
            "timestamp": "timestamp",
            "visitor": "visitor_id",
            "experiment": "experiment_id",
            "variant": "variation_id",
            "event": "event_name",
            "value": "revenue|value",
            "event_id": "uuid",
        },
        exposure={"is_holdback": False},
        remark="Optimizely's `revenue` is in cents.",
    ),
    Vendor(
        "LaunchDarkly",
        signs=("event.kind", "event.creationDate", "event.key"),
        columns={
            "timestamp": "event.creationDate",
            "visitor": "event.contextKeys.user|event.userKey|event.context.key|event.contextKeys.*",
            "experiment": "event.key",
            "variant": "event.variationName|event.variation",
            "event": "event.key",
            "value": "event.metricValue",
        },
        exposure={"event.reason.inExperiment": True},
        where={"event.kind": {"not": ["index", "identify", "summary", "debug"]}},
        arm_values=("event.variationName", "event.value"),
        remark="An unnamed arm is its variation's place in the flag, from 0. In a boolean flag, 0 is true.",
    ),
    replace(
        _GA4,
        name="Firebase",
        signs=(*_GA4.signs, "user_properties.firebase_exp_*"),
        stamps="user_properties.firebase_exp_",
        control="0",
        housekeeping=f"{_GA4.housekeeping}|(app|os)_update|firebase_.*",
        remark="Firebase numbers an experiment's arms, and 0 is its baseline.",
    ),
    _GA4,
    Vendor(
        "Amplitude",
        signs=("amplitude_id", "event_time", "event_type"),
        columns={
            "timestamp": "event_time",
            "visitor": "device_id|amplitude_id",
            "alias": "user_id",
            "experiment": "event_properties.[Experiment] Flag Key|event_properties.flag_key",
            "variant": "event_properties.[Experiment] Variant|event_properties.variant",
            "event": "event_type",
            "value": "event_properties.$revenue|event_properties.revenue",
            "event_id": "uuid|$insert_id",
        },
        exposures=("[Experiment] Exposure", "$exposure"),
        stamps="user_properties.[Experiment] ",
        has_people=True,
        housekeeping=r"\[Experiment\] .*|\$.*|session_start|session_end",
    ),
    Vendor(
        "Mixpanel",
        signs=("event", "properties.time", "properties.distinct_id"),
        columns={
            "timestamp": "properties.time",
            "visitor": "properties.$device_id",
            "alias": "properties.distinct_id",
            "experiment": "properties.Experiment name",
            "variant": "properties.Variant name",
            "event": "event",
            "value": "properties.revenue|properties.$amount",
            "event_id": "properties.$insert_id",
        },
        exposures=("$experiment_started",),
        housekeeping=r"\$(?!mp_web_page_view$).*",
    ),
    Vendor(
        "PostHog",
        signs=("event", "distinct_id", "timestamp", "properties.$*"),
        columns={
            "timestamp": "timestamp",
            # Only $identify has the first, and so ties a person's later id to the one before their login.
            "visitor": "properties.$anon_distinct_id",
            "alias": "distinct_id",
            "experiment": "properties.$feature_flag",
            "variant": "properties.$feature_flag_variant_key|properties.$feature_flag_response",
            "event": "event",
            "value": "properties.revenue",
            "event_id": "uuid",
        },
        exposures=("$experiment_exposure", "$feature_flag_called"),
        has_people=True,
        stamps="properties.$feature/",
        housekeeping=r"\$(?!(pageview|screen|exception)$).*",
    ),
    Vendor(
        "Segment",
        signs=("type", "messageId", "timestamp"),
        columns={
            "timestamp": "timestamp",
            "visitor": "anonymousId",
            "alias": "userId",
            "experiment": "properties.experiment_name|properties.experiment_id",
            "variant": "properties.variation_name|properties.variation_id",
            "event": "event",
            "value": "properties.revenue|properties.total|properties.value",
            "event_id": "messageId",
        },
        exposures=("Experiment Viewed",),
    ),
    Vendor(
        "Split",
        signs=("treatment", _SPLIT_FLAG, "key|keyName", "timestamp|time"),
        columns={
            "timestamp": "timestamp|time",
            "visitor": "key|keyName",
            "experiment": _SPLIT_FLAG,
            "variant": "treatment",
            "event": "eventTypeId",
            "value": "value",
        },
        exposure={"label": {"not": _SPLIT_OUTSIDERS}},
        rule="label",
        failed="control",
        remark="In Split, the treatment `control` stands for an error.",
    ),
    _SNOWPLOW,
    # Its enriched files have 131 columns and no header.
    replace(
        _SNOWPLOW,
        signs=("4", "55", "131"),
        columns={
            "timestamp": "4",
            "visitor": "16",
            "alias": "13",
            "experiment": "56",
            "variant": "57",
            "event": "55",
            "value": "58|62",
            "event_id": "7",
        },
        order_id="60",
        kind="6",
    ),
)


def recognise(names: Collection[str]) -> Vendor | None:
    """The vendor whose export has columns of these `names`, if any."""
    fitting = (one for one in VENDORS if all(spelled(sign.split("|"), names) for sign in one.signs))
    return next(fitting, None)


def spelled(wanted: Iterable[str], names: Collection[str]) -> str | None:
    """The first of `wanted` that is among `names`, as they spell it. A last * stands for any ending."""
    for one in map(loose, wanted):
        for name in sorted(names):
            if loose(name) == one or (one.endswith("*") and loose(name).startswith(one[:-1])):
                return name
    return None
