"""Writes dashboards/*.json with Grafana's SDK. Change this file, not those, and then run it."""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.common import SortOrder, TooltipDisplayMode, VisibilityMode
from grafana_foundation_sdk.models.dashboard import (
    Dashboard,
    DashboardCursorSync,
    DashboardLinkType,
    DataSourceRef,
    Threshold,
    ThresholdsMode,
)

SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
Panel = stat.Panel | timeseries.Panel


def rate(counter: str, by: str = "") -> str:
    total = f"sum by ({by}) " if by else "sum"
    return f"{total}(rate(tallyhook_{counter}[$__rate_interval]))"


def quantile(share: float, buckets: str) -> str:
    return f"histogram_quantile({share}, {rate(buckets, by='le')})"


def percentiles(buckets: str) -> dict[str, str]:
    return {f"p{percent}": quantile(percent / 100, buckets) for percent in (50, 90, 99)}


def fill(panel: Panel, title: str, description: str, unit: str, queries: dict[str, str]) -> Panel:
    """`queries` has an expression for each legend."""
    for index, (legend, expression) in enumerate(queries.items()):
        query = prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend)
        panel.with_target(query.ref_id(chr(ord("A") + index)))
    return panel.title(title).description(description).datasource(SOURCE).unit(unit).min(0)


def number(
    title: str, description: str, unit: str, query: str, color: str = "text", above: tuple[float, str] | None = None
) -> Panel:
    """One figure, four to a row. `above` is a value, and the color from that value up."""
    steps = [Threshold(color=color), *([Threshold(*above)] if above else [])]
    panel = stat.Panel().span(6).height(4)
    panel.thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps))
    panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    return fill(panel, title, description, unit, {title: query})


def graph(title: str, description: str, unit: str, queries: dict[str, str]) -> Panel:
    """Lines over time, two to a row."""
    panel = timeseries.Panel().span(12).height(8).fill_opacity(10).show_points(VisibilityMode.NEVER)
    panel.legend(common.VizLegendOptions().show_legend(True))
    panel.tooltip(common.VizTooltipOptions().mode(TooltipDisplayMode.MULTI).sort(SortOrder.DESCENDING))
    return fill(panel, title, description, unit, queries)


def board(uid: str, title: str, description: str, panels: list[Panel]) -> Dashboard:
    others = dashboard.DashboardLink("Tallyhook").type(DashboardLinkType.DASHBOARDS).tags(["tallyhook"])
    page = dashboard.Dashboard(title).uid(uid).description(description).tags(["tallyhook"])
    page.refresh("30s").time("now-1h", "now").tooltip(DashboardCursorSync.CROSSHAIR)
    page.link(others.keep_time(True).include_vars(True))
    page.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    for index, panel in enumerate(panels, start=1):
        page.with_panel(panel.id(index))
    return page.build()


def flow() -> Dashboard:
    panels = [
        number(
            "Delivered", "Deliveries that succeed, each second.", "ops", rate('deliveries_total{status="delivered"}')
        ),
        number(
            "Attempts that succeed",
            "Customers' endpoints count here, so a dip need not be your fault.",
            "percentunit",
            rate('attempts_total{outcome="success"}') + " / " + rate("attempts_total"),
            color="orange",
            above=(0.9, "green"),
        ),
        number(
            "Lateness, p99",
            "From publishing to delivery, for deliveries that needed no retry.",
            "s",
            quantile(0.99, 'delivery_latency_seconds_bucket{attempt="first"}'),
            color="green",
            above=(5, "orange"),
        ),
        number(
            "Pending", "Deliveries that are numbered and not yet settled.", "short", "max(tallyhook_deliveries_pending)"
        ),
        graph(
            "Events in",
            "What became of the events that left RabbitMQ.",
            "ops",
            {
                "accepted": rate("events_accepted_total"),
                "unmatched": rate("events_unmatched_total"),
                "repeated": rate("events_repeated_total"),
                "rejected": rate("events_rejected_total"),
            },
        ),
        graph(
            "Deliveries out",
            "Deliveries ended by an attempt, and those skipped at intake.",
            "ops",
            {"{{status}}": rate("deliveries_total", by="status"), "skipped": rate("deliveries_skipped_total")},
        ),
        graph(
            "Lateness",
            "From publishing to delivery, for deliveries that needed no retry.",
            "s",
            percentiles('delivery_latency_seconds_bucket{attempt="first"}'),
        ),
        graph(
            "Request time", "How long endpoints take to answer.", "s", percentiles("request_duration_seconds_bucket")
        ),
        graph(
            "Attempts by outcome",
            "Refused is an answer other than success; invalid is a request that could not be written.",
            "reqps",
            {"{{outcome}}": rate("attempts_total", by="outcome")},
        ),
        graph(
            "Attempts by dialect",
            "Requests in each wire format.",
            "reqps",
            {"{{dialect}}": rate("attempts_total", by="dialect")},
        ),
        graph(
            "Mails about outages",
            "Mails that were sent or withheld, and tries that failed. All are 0 without a mail server.",
            "ops",
            {"{{outcome}}": rate("mails_total", by="outcome")},
        ),
        graph(
            "All sending paused",
            "1 while an operator has paused all sending. Backlogs grow meanwhile.",
            "short",
            {"paused": "max(tallyhook_paused)"},
        ),
    ]
    return board("tallyhook-flow", "Tallyhook: are webhooks flowing?", "Rates, success and lateness.", panels)


def stuck() -> Dashboard:
    panels = [
        number(
            "Processes cut off",
            "Connections to Redis or RabbitMQ that cannot be used. /readyz names the cause.",
            "short",
            "sum(1 - tallyhook_connected)",
            color="green",
            above=(1, "red"),
        ),
        number(
            "Intake stopped",
            "Events queues held back by Redis's memory or a backlog cap.",
            "short",
            "sum(tallyhook_intake_stopped)",
            color="green",
            above=(1, "red"),
        ),
        number(
            "Waiting for a deliverer",
            "The age of the oldest delivery that could be sent now.",
            "s",
            "max(tallyhook_oldest_due_seconds)",
            color="green",
            above=(5, "red"),
        ),
        number("Open breakers", "Subscriptions whose endpoints are down.", "short", "max(tallyhook_breakers_open)"),
        number(
            "All sending paused",
            "1 while an operator has paused all sending. `tallyhook resume` ends it.",
            "short",
            "max(tallyhook_paused)",
            color="green",
            above=(1, "red"),
        ),
        number(
            "Partitions recovering",
            "Closed until Redis has been recovered. /readyz says what that waits for.",
            "short",
            "max(tallyhook_partitions_recovering)",
            color="green",
            above=(1, "red"),
        ),
        number(
            "Partitions unprotected",
            "Redis has the only copy of their latest changes, so do not restart it or fail it over.",
            "short",
            "max(tallyhook_partitions_unprotected)",
            color="green",
            above=(1, "red"),
        ),
        number(
            "Archive went back",
            "1 while PostgreSQL lacks what it had confirmed.",
            "short",
            "max(tallyhook_archive_behind)",
            color="green",
            above=(1, "red"),
        ),
        graph(
            "1. In RabbitMQ",
            "Events here are not numbered yet. Rejected ones stay until they are republished or discarded.",
            "short",
            {"{{queue}}": "max by (queue) (tallyhook_queue_messages)"},
        ),
        graph(
            "2. Rejected at intake",
            "Messages that cannot be events, by cause.",
            "ops",
            {"{{cause}}": rate("events_rejected_total", by="cause")},
        ),
        graph(
            "3. Redis's memory",
            "History goes early from 80% of the budget, and intake stops at 95%.",
            "bytes",
            {"used": "max(tallyhook_redis_memory_used_bytes)", "budget": "max(tallyhook_redis_memory_budget_bytes)"},
        ),
        graph(
            "4. In Redis",
            "Pending includes those that wait for a retry.",
            "short",
            {
                "pending": "max(tallyhook_deliveries_pending)",
                "waiting to retry": "max(tallyhook_deliveries_waiting)",
                "requests in flight": "max(tallyhook_requests_in_flight)",
            },
        ),
        graph(
            "5. Scheduler and deliverers: delay",
            "How late timers fire, and how long ready work waits.",
            "s",
            {
                "timers, p99": quantile(0.99, "scheduler_lag_seconds_bucket"),
                "oldest ready": "max(tallyhook_oldest_due_seconds)",
            },
        ),
        graph(
            "6. Deliverers: slots in use",
            "Near 100%, add deliverers or raise MAX_IN_FLIGHT.",
            "percentunit",
            {"{{instance}}": "tallyhook_deliverer_requests / tallyhook_deliverer_slots"},
        ),
        graph(
            "7. Subscriptions",
            "By status, and those behind an open breaker.",
            "short",
            {"{{status}}": "max by (status) (tallyhook_subscriptions)", "breaker open": "max(tallyhook_breakers_open)"},
        ),
        graph(
            "Leases taken back, history trimmed",
            "A lease expires when its deliverer dies or stalls.",
            "ops",
            {"leases": rate("leases_expired_total"), "trimmed by {{cause}}": rate("history_trimmed_total", by="cause")},
        ),
        graph(
            "Archive: lag",
            "Age of the oldest change that it has yet to copy. Redis holds those meanwhile.",
            "s",
            {"lag": "max(tallyhook_archive_lag_seconds)"},
        ),
        graph(
            "Archive: parked",
            "Pending deliveries that wait on disk.",
            "short",
            {"parked": "max(tallyhook_deliveries_parked)"},
        ),
        graph("Archive: size", "Its tables and their indexes.", "bytes", {"size": "max(tallyhook_archive_size_bytes)"}),
        graph(
            "Archive: oldest day",
            "A day is dropped once its age passes the retention.",
            "s",
            {
                "oldest day": "max(tallyhook_archive_oldest_day_seconds)",
                "retention": "max(tallyhook_archive_retention_seconds)",
            },
        ),
        graph(
            "Archive: copying",
            "Rows that were copied to it, and those that PostgreSQL refused.",
            "ops",
            {"copied": rate("archive_rows_total"), "refused": rate("archive_refused_total")},
        ),
        graph(
            "Recovery: partitions",
            "Those that are closed for recovery, and those of which Redis has the only copy.",
            "short",
            {
                "recovering": "max(tallyhook_partitions_recovering)",
                "unprotected": "max(tallyhook_partitions_unprotected)",
            },
        ),
        graph(
            "Recovery: rebuilding",
            "Settings and other records that a rebuild restores to Redis, each second.",
            "ops",
            {"records": rate("recovery_records_total")},
        ),
        graph(
            "Recovery: losses in the last hour",
            "Partitions that Redis lost or went back in, and subscriptions that skipped numbers for it.",
            "short",
            {
                "partitions": "sum(increase(tallyhook_archive_rewinds_total[1h]))",
                "holes": "sum(increase(tallyhook_holes_total[1h]))",
            },
        ),
        graph(
            "Outbox: oldest row",
            "How long the first row in the application's outbox has waited. It is 0 without an outbox.",
            "s",
            {"oldest row": "max(tallyhook_outbox_oldest_row_seconds)"},
        ),
        graph(
            "Outbox: relaying",
            "Rows relayed each second, and how many producers cannot relay.",
            "short",
            {"rows": rate("outbox_rows_total"), "failing": "sum(tallyhook_outbox_failing)"},
        ),
    ]
    return board(
        "tallyhook-stuck", "Tallyhook: where is it stuck?", "Each stage in the order that an event meets it.", panels
    )


def files() -> dict[str, str]:
    """The text of each dashboard, by its file's name."""
    return {f"{page.uid}.json": json.dumps(page, cls=JSONEncoder, indent=2) + "\n" for page in (flow(), stuck())}


if __name__ == "__main__":
    for name, text in files().items():
        (Path(__file__).parent / "dashboards" / name).write_text(text)
