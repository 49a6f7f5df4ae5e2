//! Packed records: first those that Redis stores, then those that only pass between Rust and a script. Times are
//! milliseconds since the epoch, and 0 stands for never.

use super::{codec::*, codes::*};
use tallyhook_core::{delivery, retry::OnExhausted};

/// 120 bits that name an event within the installation, as text.
pub(crate) type EventHash = Bytes<20>;
/// 72 bits that stand for an event's id. They are keyed, so that no publisher can choose ids that share a bucket.
pub(crate) type Fingerprint = Bytes<9>;
/// Random, and new for each of a deliverer's calls.
pub(crate) type Token = Bytes<8>;

layouts! {
    /// A subscription's running state: one field of the `state` hash.
    State as "state" {
        status: SubscriptionStatus,
        /// When the status last changed.
        changed: U48,
        /// Random, and new for each change to the settings, so that a Redis that has gone back in time gives none
        /// again.
        /// The fields from here to `on_exhausted` are copies of those in `Pace`.
        version: U32,
        /// 0 if it has no URL.
        max_in_flight: U16,
        ordered: Flag,
        rate: F64,
        batch_events: U16,
        batch_bytes: U32,
        batch_wait: U32,
        timeout: U32,
        retry_span: U48,
        on_exhausted: OnExhausted,
        /// The last number given.
        last: U48,
        /// Pending numbers above this are fresh: in no set, and never tried.
        cursor: U48,
        /// Every number up to this has left the log.
        bottom: U48,
        /// The highest number that has left the log.
        trimmed: U48,
        /// How many deliveries are fresh, waiting or leased.
        pending: U48,
        /// What they are charged.
        bytes: U48,
        /// How many of them are fresh.
        fresh: U48,
        /// Of their payloads.
        fresh_bytes: U48,
        /// When the batch that is filling began.
        fresh_since: U48,
        /// The size of `waiting:<sid>`.
        waiting: U48,
        /// When the next waiting delivery may go.
        next_due: U48,
        /// Requests in flight.
        leased: U32,
        /// How many may be, unless it is ordered or its breaker is open.
        window: U16,
        /// What the rate limit's bucket held at the time `refilled`.
        tokens: F64,
        refilled: U48,
        /// Since when it has been in `ready` or `ready_ahead`.
        ready: U48,
        /// Its score in `timers`.
        wake: U48,
        /// Attempts in a row that found the endpoint down.
        failures_in_a_row: U32,
        /// When the breaker opened.
        opened: U48,
        /// Probes that have failed since.
        probes: U32,
        /// When the next may go.
        probe_at: U48,
        /// Since when every attempt has failed.
        failing_since: U48,
        /// When an attempt last succeeded.
        last_ok: U48,
        /// When an attempt last ended.
        last_sent: U48,
        /// Deliveries that have succeeded.
        sent: U48,
        chore: Chore,
        /// It has passed a cap since its backlog was last empty.
        overflowed: Flag,
        /// The message about the subscription itself that was last issued.
        notice: Notice,
        notice_issued: U48,
        /// When it is next to be sent.
        notice_due: U48,
        notice_tries: U8,
        tenant: Text,
        /// Why the last attempt failed.
        last_error: Text,
        id: Text,
        /// How much of the time since `failing_since` it spent trying, and not idle.
        failing_for: U48,
        /// Of the payloads in flight.
        leased_bytes: U48,
        /// The part of `bytes` that replays made pending.
        replay_bytes: U48,
        /// Replays under way, and how many deliveries they have yet to make pending.
        replays: U8,
        replay_left: U48,
        /// The last number that the `Release` chore has dealt with.
        released_through: U48,
        /// When it last started or ended a request.
        last_active: U48,
        /// How long its last attempt took.
        latency: U32,
        /// It had to wait for a deliverer, so until this time a backlog is not its own fault.
        excused_until: U48,
        /// Its last so many numbers are parked: pending to users, and counted in none of the fields above.
        parked: U48,
        /// Those up to this number are in the archive alone.
        parked_out: U48,
        /// Those up to this number are to be skipped.
        skip_to: U48,
        /// The highest number that has left the log and is not in the archive either.
        expired: U48,
        /// Deliveries that have failed, and have not been replayed since.
        failed: U48,
        /// A moving average of how many attempts fail, and how many it is over.
        failure_share: F64,
        attempts_averaged: U8,
        /// From this number on, a request's id tells which delivery it is for. Earlier ones keep the ids that they had.
        traceable_from: U48,

        /// Those from the first number to the second may have been pending when Redis was lost, and have yet to come
        /// back; or 0. So many of them were.
        restore_next: U48,
        restore_last: U48,
        restore_left: U48,
        /// Whether there is a `holes:<sid>`, and how many of its parked numbers lie in those.
        has_holes: Flag,
        parked_holes: U48,
        /// Its numbers after the first are withheld until the journal is safe up to the second.
        safe_last: U48,
        unsafe_serial: U48,
        /// That of its last erasure. Until the archive has it, nothing may come back from there.
        erased_serial: U48,
        /// How many of those that are parked or have yet to come back are erased, and so no longer pending to users.
        erased_away: U48,
        /// How many of its successes a replay has made pending again.
        undone: U48,
        /// When its filter last failed on an event, and why.
        filter_failed: U48,
        filter_error: Text,
        /// The last pause of the whole installation in which it gave numbers, and its last number before those.
        paused_at: U48,
        paused_head: U48,
        warning: Warning,
        /// It has been reported as failing, disabled or overflowing, and has not recovered since.
        is_in_outage: Flag,
    } + scratch {
        /// That wait is not over.
        is_withholding,
        /// This script has changed something that must outlast Redis; and something that decides what it numbers.
        is_fact,
        is_edited,
        /// It has changed `sent`, `failed` or `last_sent`.
        has_counted,
        first_parked,
        /// The small number that names it within its partition.
        sid,
        /// Its bytes as they were read, so that it is written only if it changed.
        stored,
        /// It was in the `trouble` set when read.
        was_in_trouble,
        /// The listings that it was in then, by its status and by its last attempt.
        status_listing,
        attempt_listing,
        /// `next_due` is out of date.
        due_changed,
        /// Its tenant has no slot to spare; it is not to be ready before this time.
        crowded_until,
        /// This script has already leased what it may send.
        had_turn,
        /// The score of the leases that this script gives it.
        lease_expiry,
        /// At least half its window was in flight as this script began to settle.
        window_was_used,
        /// This script has tried a step of its background work, and this is when to try the next.
        next_step,
    }

    /// A partition's counts: the field `totals` of `meta`.
    Totals as "totals" {
        pending: F64,
        waiting: F64,
        leased: F64,
        /// Subscriptions, by status.
        unconfirmed: F64,
        active: F64,
        paused: F64,
        disabled: F64,
        open_breakers: F64,
        /// Since the installation began: deliveries made, attempts failed, and the time from intake to delivery.
        delivered: F64,
        failures: F64,
        lateness: F64,
        /// The sum of the tenants' backlogs, as `policy.backlog` reckons them.
        backlog: F64,
        /// The sum of what they hold.
        held: F64,
        parked: F64,
        /// Serials of the journal: the last that was given, and the last that the archive has.
        journaled: F64,
        archived: F64,
        /// The last that was given before the archive was attached.
        attached_after: F64,
        /// The highest whose history has been trimmed.
        trimmed_serial: F64,
        /// How many steps of erasing format 2 took. Only the migration reads it.
        old_erasures: F64,
        /// The sum of the tenants' ids, settings and items.
        standing: F64,
        /// How many events have been numbered.
        numbered: F64,
        /// Serials of the journal: the last that is not waited for, and the one that all new numbers wait for.
        waived: F64,
        unsafe_serial: F64,
    }

    /// What a tenant holds: one field of the `usage` hash.
    Usage as "usage" {
        /// What its pending deliveries are charged.
        bytes: F64,
        /// The part of that which replays made pending.
        replay_bytes: F64,
        /// How many deliveries are pending.
        pending: F64,
        /// Requests in flight, and their payloads' bytes.
        leased: F64,
        leased_bytes: F64,
        /// Deliveries in the log, pending or settled.
        records: F64,
        /// The memory that those take, with their attempts and events.
        held: F64,
        /// Its score in `holders`, which follows `held` in steps.
        ranked: F64,
        /// Bytes of each of these.
        settings: F64,
        items: F64,
        reservations: F64,
        reports: F64,
        /// How many ids and buckets each of its tables has.
        recent_ids: U32,
        recent_buckets: U32,
        parked_ids: U32,
        parked_buckets: U32,
        /// The ids of its events that were parked up to this time may be in no table; or 0.
        ids_in_archive: U48,
        /// The serial of the journal that its new numbers wait for.
        unsafe_serial: U48,
    } + scratch {
        /// Its bytes as they were read.
        stored,
        /// Its shares of the partition's totals as it was read.
        backlog_before,
        held_before,
        standing_before,
        /// The keys of the deliveries that this script settled as delivered, and of the others.
        delivered,
        undelivered,
    }

    /// Names a delivery within its partition.
    DeliveryKey as "delivery_key" {
        sid: U32,
        number: U48,
    }

    /// One field of the `log` hash.
    Delivery as "delivery" {
        status: delivery::Status,
        /// Attempts that its schedule has spent.
        tries: U8,
        /// It belongs to a batch that has been formed.
        batched: Flag,
        cause: Cause,
        /// Its event has been erased or canceled.
        erased: Flag,
        /// Of its payload.
        size: U24,
        /// When it was numbered.
        accepted: U48,
        /// When its schedule began.
        started: U48,
        /// When it is due, or when it was settled.
        time: U48,
        event: EventHash,
        /// Oldest first, each an `AttemptFrame` and an `Attempt`.
        attempts: Rest,
    } + scratch {
        /// Its number.
        n,
        /// Its `DeliveryKey`.
        key,
        /// For one from the archive that is not in the log yet: its event, as a key would hold it.
        archived_event,
    }

    AttemptFrame as "attempt_frame" {
        length: U16,
    }

    Attempt as "attempt" {
        at: U48,
        /// 0 if no answer came. `MANUAL_ATTEMPT` is added if a replay asked for it.
        status_code: U16,
        duration: U32,
        error: Text,
        response: Rest,
    }

    /// An event's key holds this, an `EventExtras`, an `EventInfo`, the payload, and a `DeliveryKey` for each of its
    /// deliveries.
    EventHeader as "event_header" {
        /// Its deliveries that are still in the log.
        references: U32,
        accepted: U48,
        state: EventState,
        deliveries: U32,
        /// What its tenant is charged for it.
        cost: U32,
        /// Microseconds after `accepted`, which keep a tenant's events in order.
        micros: U16,
        /// Of its type and payload, if its publisher chose its id; otherwise 0.
        digest: U48,
    }

    /// A remembered id, in a bucket of `ids:<table>:<tenant>`.
    IdEntry as "id_entry" {
        fingerprint: Fingerprint,
        /// The end of its event's.
        digest: U24,
        /// When it was taken in, in seconds.
        accepted: U32,
    }

    /// A member of `items:<kind>:<tenant>`.
    ItemCharge as "item_charge" {
        cost: U32,
        /// Of its key, without the partition's prefix.
        name: Rest,
    }

    /// What a tenant's own partition knows of its record: `declared:<tenant>`.
    Declaration as "declaration" {
        cost: U32,
        /// Its other names, with slashes between.
        aliases: Text,
    }

    /// What is left in the key of an event from before format 3, while only its id is remembered.
    RememberedId as "remembered_id" {
        digest: U48,
    }

    EventExtras as "event_extras" {
        payload: PayloadState,
        /// With commas between.
        channels: Long,
        media_type: Short,
    }

    EventInfo as "event_info" {
        id: Short,
        kind: Short,
        traceparent: Short,
        published: U48,
        compression: Compression,
    }

    /// A member of `leases`, scored by when it expires.
    Lease as "lease" {
        sid: U32,
        /// Of its first delivery; 0 for a notice.
        number: U48,
        token: Token,
        /// It was given while the breaker was open.
        probe: Flag,
    }

    /// A field of `batches:<sid>` holds this, and a `BatchMember` for each delivery.
    BatchHeader as "batch_header" {
        /// Fixes the batch's id through its retries.
        token: Token,
    }

    BatchMember as "batch_member" {
        number: U48,
    }

    /// An entry of `delivered:<tenant>` or `undelivered:<tenant>` holds this, and the `DeliveryKey` of each delivery
    /// that was settled then.
    HistoryHeader as "history_header" {
        settled: U48,
        /// The archive has them once it has the journal up to this.
        serial: U48,
    }

    /// Starts an entry of `journal`, the list of what the archive has yet to copy.
    JournalHeader as "journal_header" {
        serial: U48,
        at: U48,
        kind: JournalKind,
    }

    Numbering as "numbering" {
        /// How many events the partition has numbered.
        count: U48,
    }

    /// A key or a field that must outlast Redis. Its value follows. The archive stores both as they are.
    Fact as "fact" {
        kind: FactKind,
        expires: U48,
        /// What its owner's settings are charged for it.
        cost: U32,
        /// Of its value.
        length: U32,
        /// Without the partition's prefix.
        key: Text,
        field: Text,
        owner: Text,
    }

    /// A subscription's numbers that only the archive may have, as in its `State`.
    ArchivedBacklog as "archived_backlog" {
        sid: U32,
        last: U48,
        first_parked: U48,
        restore_next: U48,
        restore_last: U48,
        id: Text,
    }

    /// What `unmatched:<tenant>` and the journal list in place of a `DeliveryKey`.
    UnmatchedEvent as "unmatched_event" {
        hash: EventHash,
    }

    UnmatchedHeader as "unmatched_header" {
        tenant: Text,
    }

    /// A claim on an event's id, made before it is published: `reserved:<hash>`.
    Reserved as "reserved" {
        at: U48,
        token: Rest,
    }

    /// A replay under way: a field of `replays:<sid>`, under a token.
    ReplayJob as "replay_job" {
        /// Which deliveries it takes; the status counts with `One`.
        filter: StatusFilter,
        status: delivery::Status,
        /// Its cursor, and its last number.
        next: U48,
        high: U48,
        /// About how many deliveries it has yet to make pending.
        left: U48,
        /// When it was asked for; 0 in one from format 2.
        asked_at: U48,
        /// The type of the events that it takes; empty for all.
        kind: Text,
    }

    /// A field of `day:<number>`, as in `tallyhook_core::usage::Usage`.
    DayCounts as "day_counts" {
        events: U48,
        delivered: U48,
        failed: U48,
        attempts: U48,
        bytes: U48,
        replayed: U48,
        replay_attempts: U48,
    }

    /// What a tenant is to be told, and has been: a field of `outages`.
    Outage as "outage" {
        /// The `Stage`s that have come up, and those that a scheduler has taken on.
        due: U8,
        claimed: U8,
        /// When each stage was last mailed, since the last recovery.
        failing: U48,
        expiring: U48,
        disabled: U48,
        overflowed: U48,
    }

    Counters as "counters" {
        sid: U32,
        sent: U48,
        failed: U48,
        last_sent: U48,
    }

    MeteredHeader as "metered_header" {
        day: U32,
        tenant: Text,
    }

    /// As format 1 had them. Only the migration reads these.
    DeliveryV1 as "delivery_v1" {
        status: delivery::Status,
        tries: U8,
        batched: Flag,
        size: U24,
        accepted: U48,
        started: U48,
        time: U48,
        event: EventHash,
        attempts: Rest,
    }

    EventHeaderV1 as "event_header_v1" {
        references: U32,
        accepted: U48,
        remember_id: U8,
        deliveries: U32,
    }

    HistoryHeaderV1 as "history_header_v1" {
        settled: U48,
    }

    /// How far a partition has got, as in `tallyhook_core::recovery::Mark`.
    Mark as "mark" {
        term: U32,
        serial: U48,
        archived: U48,
        waived: U48,
        numbered: U48,
        last_sid: U32,
    }

    /// How far the archive has followed a subscription.
    Progress as "progress" {
        last: U48,
        expired: U48,
        pending: U48,
        first_pending: U48,
        has_counts: Flag,
        sent: U48,
        failed: U48,
        last_sent: U48,
    }

    /// What a script needs from the archive. It gets this back with the answer, to tell whether that still holds.
    ArchiveRequest as "archive_request" {
        purpose: Purpose,
        filter: StatusFilter,
        status: delivery::Status,
        /// Both are included.
        low: U48,
        high: U48,
        /// Bounds on the answer.
        count: U16,
        bytes: U32,
        /// The last serial that the archive had when it was asked.
        archived: U48,
        subscription: Text,
    }

    ArchivedDelivery as "archived_delivery" {
        number: U48,
        /// A `Delivery`.
        record: Rest,
    }

    /// What `lua/lib/shares.lua` needs to work out what may be held just now, in bytes.
    Limits as "limits" {
        /// The operator's caps on what pending deliveries are charged.
        subscription: U48,
        tenant: U48,
        /// Hold events back at a limit, rather than log them as skipped.
        hold: Flag,
        /// What all tenants on the partition's primary may be charged together; 0 for no bound.
        pool: U48,
        /// What those in its other partitions are charged.
        elsewhere: U48,
    }

    /// The settings that scripts need.
    Pace as "pace" {
        max_in_flight: U16,
        ordered: Flag,
        /// Requests a second; 0 for no limit.
        rate: F64,
        /// 0 for no batching.
        batch_events: U16,
        batch_bytes: U32,
        batch_wait: U32,
        timeout: U32,
        /// The retry schedule's total time.
        retry_span: U48,
        on_exhausted: OnExhausted,
    }

    /// A subscription is described by this, its `State`, and its settings.
    Description as "description" {
        sid: U32,
        window: U16,
        hold: Hold,
        held_until: U48,
        fails_often: Flag,
    }

    /// A tenant's next events, which are for the same subscriptions and have different ids. A `Recipient` follows for
    /// each of those subscriptions, and then an `Offer` for each event.
    Run as "run" {
        /// Its tenant's place among the script's `tenants`, from 0.
        tenant: U16,
        recipients: U16,
        remember_id: Flag,
        /// Its one event matched more subscriptions than one script takes, and the next run has more of them.
        more: Flag,
        /// That of the tenant which they were published for; 0 if their publisher gave only a name.
        generation: U48,
        archived: Archived,
        /// They may have been numbered before Redis was lost; and when, if that is known.
        again: Flag,
        accepted: U48,
        /// They may have been numbered so long ago that Redis has forgotten their ids.
        late: Flag,
    } + scratch {
        /// Its tenant's name.
        owner,
        sids,
        offers,
    }

    Offer as "offer" {
        /// Of its payload.
        size: U24,
        /// As in `EventHeader`.
        digest: U48,
        hash: EventHash,
        fingerprint: Fingerprint,
    } + scratch {
        /// Its place among the script's offers, and its event's key and body.
        place,
        key,
        body,
    }

    Recipient as "recipient" {
        sid: U32,
    }

    /// What a deliverer would take.
    Room as "room" {
        /// For the new leases.
        token: Token,
        requests: U32,
        /// Of their payloads.
        bytes: U32,
        /// What one tenant may have in flight.
        tenant_in_flight: U32,
        tenant_bytes_in_flight: U48,
        nearly_full: Flag,
    }

    /// A subscription that a deliverer has been given requests for.
    Served as "served" {
        sid: U32,
        version: U32,
        /// More of its deliveries wait for these requests' slots, or soon would.
        has_backlog: Flag,
        notice: Notice,
        notice_issued: U48,
        traceable_from: U48,
    }

    /// A leased request. A `RequestMember` follows for each of its deliveries after the first.
    Request as "request" {
        lease: Lease,
        tries: U8,
        batched: Flag,
        batch_token: Token,
        /// Of its first delivery, as in `RequestMember`.
        event: U16,
    }

    RequestMember as "request_member" {
        number: U48,
        /// Its event's place, from 0, among the script's offers and then the reply's `events`.
        event: U16,
    }

    /// What became of a request.
    Outcome as "outcome" {
        lease: Lease,
        /// Of the settings that it was sent under.
        version: U32,
        disposition: Disposition,
        health: EndpointHealth,
        /// Until the retry.
        delay: U32,
        retry_after: U32,
        duration: U32,
        /// An `Attempt`.
        attempt: Rest,
    }
}
