"""One small shop, exported as each vendor's documentation describes, with the traps that each export has."""

import gzip
import json
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pandas as pd
import pytest


class Visitor(NamedTuple):
    device: str
    account: str  # known from a login between the exposure and the purchase
    arm: int
    exposed: datetime
    price: float | None

    @property
    def variant(self):
        return ["control", "test"][self.arm]

    @property
    def login(self):
        return self.exposed + timedelta(minutes=5)

    @property
    def paid(self):
        return self.exposed + timedelta(minutes=9)


_START = datetime(2026, 3, 2, tzinfo=UTC)
VISITORS = [
    Visitor(f"d{n}", f"u{n}", n % 2, _START + timedelta(minutes=n), 12.5 if n % 10 in (0, 1, 3) else None)
    for n in range(240)
]


def assert_right(output, metric, price=1):
    """120 visitors in each arm, of whom 20% and 40% pay `price`."""
    (row,) = pd.read_csv(output / "latest.csv").query("metric == @metric").itertuples()
    assert (row.n_control, row.n_variant) == (120, 120)
    assert (row.mean_control, row.mean_variant) == pytest.approx((0.2 * price, 0.4 * price))


def _optimizely(one):
    for visitor, held in [(one.device, False), (f"held-{one.device}", True)]:
        ids = {"uuid": f"d-{visitor}", "visitor_id": visitor, "experiment_id": "9", "campaign_id": "8"}
        yield ids | {"timestamp": one.exposed, "variation_id": str(111 + one.arm), "is_holdback": held}
    if one.price:
        ids = {"uuid": f"c-{one.device}", "visitor_id": one.device}
        yield ids | {"timestamp": one.paid, "event_name": "purchase", "revenue": round(100 * one.price)}


def _launchdarkly(one):
    def event(kind, time, key, user, **more):
        known = {"kind": kind, "creationDate": int(time.timestamp() * 1000), "key": key}
        return {"project": "shop", "event": known | {"contextKeys": {"user": user}} | more}

    yield {"project": "shop", "event": {"kind": "summary", "startDate": 1}}
    yield event(
        "feature", one.exposed, "checkout", one.device, variation=one.arm, reason={"inExperiment": True}
    )
    yield event("feature", one.exposed, "checkout", f"out-{one.device}", variation=0, reason={"kind": "OFF"})
    if one.price:
        yield event("custom", one.paid, "purchase", one.device, metricValue=one.price)


def ga4_event(name, time, device, account=None, **params):
    kinds = {str: "string_value", int: "int_value", float: "double_value"}
    return {
        "event_name": name,
        "event_timestamp": int(time.timestamp() * 1e6),
        "user_pseudo_id": device,
        "user_id": account,
        "event_params": [{"key": key, "value": {kinds[type(value)]: value}} for key, value in params.items()],
    }


def _ga4(one):
    yield ga4_event("session_start", one.exposed, one.device, ga_session_id=1)
    yield ga4_event(
        "experiment_viewed", one.exposed, one.device, experiment_id="checkout", variation_id=one.variant
    )
    if one.price:
        yield ga4_event("login", one.login, one.device, one.account, method="email")
        yield ga4_event("purchase", one.paid, None, one.account, value=one.price)


def _firebase(one):
    stamp = {"user_properties": [{"key": "firebase_exp_3", "value": {"string_value": str(one.arm)}}]}
    yield ga4_event("first_open", one.exposed - timedelta(days=2), one.device)
    yield ga4_event("session_start", one.exposed, one.device) | stamp
    if one.price:
        yield ga4_event("purchase", one.paid, one.device, value=one.price) | stamp


def _split(one):
    def row(time, key, **more):
        return {"key": key, "timestamp": int(time.timestamp() * 1000)} | more

    for key, flag, treatment, label in [
        (one.device, "checkout", ["off", "on"][one.arm], "default rule"),
        (f"out-{one.device}", "checkout", "off", "not in split"),
        (f"staff-{one.device}", "checkout", "on", "in segment staff"),
        (f"lost-{one.device}", "checkout", "control", "exception"),
        (one.device, "dark-mode", "on", "default rule"),
    ]:
        yield row(one.exposed, key, splitName=flag, treatment=treatment, label=label)
    if one.price:
        yield row(one.paid, one.device, eventTypeId="purchase", value=one.price)


def _amplitude(one):
    def event(name, time, properties, account=None):
        ids = {
            # Whoever already has an account gets its Amplitude id at the login.
            "amplitude_id": (9000 if account else 7000) + VISITORS.index(one),
            "device_id": one.device,
            "event_id": 1,
            "uuid": f"{one.device}{name}{properties}",
        }
        when = {"event_time": f"{time:%F %T.%f}", "user_id": account}
        return ids | when | {"event_type": name, "event_properties": properties}

    for flag, variant in [("checkout", one.variant), ("dark-mode", "on")]:
        properties = {"[Experiment] Flag Key": flag, "[Experiment] Variant": variant}
        yield event("[Experiment] Exposure", one.exposed, properties)
    yield event("[Experiment] Assignment", one.exposed, {})
    if one.price:
        yield event("purchase", one.paid, {"$revenue": one.price}, one.account)


def _mixpanel(one):
    def event(name, time, distinct, more):
        known = {"time": int(time.timestamp()), "distinct_id": distinct, "$insert_id": one.device + name}
        return {"event": name, "properties": known | more}

    device = {"$device_id": one.device}
    arm = {"Experiment name": "checkout", "Variant name": one.variant}
    yield event("$experiment_started", one.exposed, f"$device:{one.device}", device | arm)
    if one.price:
        yield event("login", one.login, one.account, device | {"$user_id": one.account})
        yield event("purchase", one.paid, one.account, {"revenue": one.price})


def _posthog(one):
    def event(name, time, distinct, properties):
        ids = {"uuid": f"{distinct}{name}{properties}", "distinct_id": distinct}
        return ids | {"event": name, "timestamp": time, "properties": json.dumps(properties)}

    for time, distinct, flag, response in [
        (one.exposed - timedelta(minutes=1), one.device, "checkout", False),
        (one.exposed, one.device, "checkout", one.variant),
        (one.exposed, f"held-{one.device}", "checkout", "holdout-7"),
        (one.exposed, one.device, "dark-mode", bool(one.arm)),
    ]:
        called = {"$feature_flag": flag, "$feature_flag_response": response}
        yield event("$feature_flag_called", time, distinct, called)
    if one.price:
        yield event("$identify", one.login, one.account, {"$anon_distinct_id": one.device})
        later = one.login + timedelta(minutes=1)
        yield event("$identify", later, one.account, {"$anon_distinct_id": f"phone-{one.device}"})
        called = {"$feature_flag": "checkout", "$feature_flag_response": one.variant}
        yield event("$experiment_exposure", later, one.account, called)
        yield event("purchase", one.paid, one.account, {"revenue": one.price})


def _segment(one):
    def message(kind, time, device, account, **more):
        ids = {"messageId": f"{one.device}{kind}{time}", "anonymousId": device, "userId": account}
        return ids | {"type": kind, "timestamp": time.isoformat()} | more

    arm = {"experiment_name": "checkout", "variation_name": one.variant}
    yield message("page", one.exposed, one.device, None, properties={"path": "/"})
    yield message("track", one.exposed, one.device, None, event="Experiment Viewed", properties=arm)
    if one.price:
        yield message("identify", one.login, one.device, one.account)
        order = {"order_id": f"o-{one.device}", "revenue": one.price}
        for time in (one.paid, one.paid, one.paid + timedelta(minutes=one.arm)):
            yield message("track", time, None, one.account, event="purchase", properties=order)


def snowplow(one, transactions=False):
    def line(time, action, cells):
        cells = {1: "shop", 4: f"{time:%F %T}.000", 6: "struct", 7: f"{one.device}{time}", 55: action} | cells
        return "\t".join(str(cells.get(place, "")) for place in range(1, 132))

    yield line(one.exposed, "Experiment Viewed", {16: one.device, 56: "checkout", 57: one.variant})
    if one.price:
        yield line(one.login, "login", {13: one.account, 16: one.device, 56: "form", 57: "email"})
    if one.price and transactions:
        for again in range(1 + one.arm):
            time = one.paid + timedelta(minutes=again)
            yield line(time, "", {6: "transaction", 13: one.account, 60: f"o-{one.device}", 62: one.price})
            yield line(time, "", {6: "transaction_item", 13: one.account, 68: f"o-{one.device}", 72: 5})
    elif one.price:
        yield line(one.paid, "purchase", {13: one.account, 58: one.price})


LAYOUTS = {
    "Optimizely": _optimizely,
    "LaunchDarkly": _launchdarkly,
    "GA4": _ga4,
    "Firebase": _firebase,
    "Split": _split,
    "Amplitude": _amplitude,
    "Mixpanel": _mixpanel,
    "PostHog": _posthog,
    "Segment": _segment,
    "Snowplow": snowplow,
}


def export(vendor, folder):
    """Writes the shop into `folder`, and gives that."""
    folder.mkdir()
    rows = [row for one in VISITORS for row in LAYOUTS[vendor](one)]
    if vendor == "Split":
        for kind, key in [("impressions", "treatment"), ("events", "eventTypeId")]:
            pd.DataFrame([row for row in rows if key in row]).to_csv(folder / f"{kind}.csv", index=False)
    elif vendor == "Optimizely":
        for kind, key in [("decisions", "variation_id"), ("events", "event_name")]:
            (folder / f"type={kind}").mkdir()
            pd.DataFrame([row for row in rows if key in row]).to_parquet(folder / f"type={kind}/0.parquet")
    elif vendor == "PostHog":
        pd.DataFrame(rows).to_parquet(folder / "events.parquet")
    elif vendor == "Snowplow":
        (folder / "enriched.tsv").write_text("\n".join(rows))
    else:
        (folder / "events.json.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, rows)).encode()))
    return folder
