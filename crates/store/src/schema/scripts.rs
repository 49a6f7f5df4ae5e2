//! Every script's arguments and reply. Times are milliseconds since the epoch. Where a reply is one value, its
//! script says what that means.

use super::{codes::*, signature::*};
use crate::witness::unpack_mark;
use redis::{Cmd, FromRedisValue, ParsingError, Value};
use tallyhook_core::{Span, Timestamp, archived::Gaps, delivery, recovery};

type Packed = Vec<u8>;

fn span(millis: Option<u64>) -> Option<Span> {
    millis.map(Span)
}

/// From the first and last number of each.
fn runs(ends: Vec<u64>) -> Gaps {
    ends.chunks_exact(2).map(|run| run[0]..=run[1]).collect()
}

scripts! {
    Accept as "accept" [NeedsMemory, Settles] {
        /// The producer's events queue, its session, and the term that it has caught up with. A test event has none.
        queue: Option<u32>,
        session: String,
        term: Option<u32>,
        /// The most events that the partition may have numbered.
        ceiling: u64,
        /// A `Limits`.
        limits: Packed,
        tenants: Vec<String>,
        /// For each tenant, the version of the routes that its events were matched against; empty for any.
        versions: Vec<String>,
        /// For each, 1 if its events must be matched again should that be out of date.
        checks: Vec<String>,
        /// Each a `Run`, with its recipients and offers.
        runs: Vec<Packed>,
        /// For each offer, an `EventExtras`, an `EventInfo` and the payload.
        bodies: Vec<Packed>,
        /// The `Room` of a deliverer that is to be given these events at once; or empty.
        room: Packed,
    } -> Accepted {
        admissions: Vec<Admission>,
        /// Subscriptions that became ready.
        ready: u64,
        /// Deliveries that were logged as skipped.
        skipped: u64,
        /// Some of its numbers wait for the archive.
        withholds: bool,
        /// What was leased, as in `Polled`.
        served: Vec<Packed>,
        requests: Vec<Packed>,
        events: Vec<Option<Packed>>,
    }

    KeepSession as "keep_session" [Commits, Settles] {
        queue: u32,
        session: String,
        term: u32,
        /// RabbitMQ has given it the queue, so no other producer will number any more of its events.
        takes_over: bool,
        is_leaving: bool,
    } -> Value

    Poll as "poll" {
        /// A `Room`, and a `Limits`.
        room: Packed,
        limits: Packed,
        /// How long nothing but failure lasts before it disables a subscription.
        disable_after: u64,
        /// Each an `Outcome`.
        outcomes: Vec<Packed>,
    } -> Polled {
        /// Not 0 if more subscriptions wait for a deliverer.
        still_ready: u64,
        /// Each a `Served`.
        served: Vec<Packed>,
        /// Each a `Request` with its members.
        requests: Vec<Packed>,
        events: Vec<Option<Packed>>,
    }

    TakeTick as "tick" {} -> Tick {
        /// The caller fills this in.
        partition: u16,
        now: Timestamp = Timestamp,
        /// Subscriptions wait for a deliverer; and since when the first has.
        ready: bool,
        ready_since: Option<Timestamp> = Timestamp::unless_zero,
        /// Since when all sending has been paused.
        paused_at: Option<Timestamp> = Timestamp::unless_zero,
        /// How late the first timer fired, if any did.
        lag: Option<Span> = span,
        leases_expired: u64,
        /// Its step was full, so another is due at once.
        more: bool,
        /// Some subscription has background work.
        work: bool,
        /// Some bulk action is not over.
        bulk: bool,
        reports: bool,
        /// When the next item lapses, and the earliest cutoff at which ids are worth a sweep.
        next_lapse: Option<Timestamp> = Timestamp::unless_zero,
        oldest_ids: Option<Timestamp> = Timestamp::unless_zero,
        /// The earliest times from which a failing subscription's next look, and the wait for a letter, count.
        first_watched: Option<Timestamp> = Timestamp::unless_zero,
        first_letter: Option<Timestamp> = Timestamp::unless_zero,
        /// It has been rebuilt, and ids have yet to come back.
        recalls_ids: bool,
        parked: bool,
        in_flight: bool,
        oldest_history: Option<Timestamp> = Timestamp::unless_zero,
        /// Since when the archive has had something to copy.
        journal_since: Option<Timestamp> = Timestamp::unless_zero,
        /// For `Totals::of`.
        totals: Packed,
    }

    Work as "work" [Commits] {
        sid: u32,
        /// The token of the one replay to work on; or empty, for whatever the subscription has.
        replay: String,
        /// A `Limits`.
        limits: Packed,
        memory_is_full: bool,
        /// The `ArchiveRequest` that the rest answers, or empty. Its `high` is as far as the answer reaches.
        answered: Packed,
        /// Each an `ArchivedDelivery`, and its event as a key would hold it.
        deliveries: Vec<Packed>,
        events: Vec<Packed>,
    } -> Worked {
        moved: bool,
        /// An `ArchiveRequest`, if it needs the archive.
        request: Packed,
    }

    Expire as "expire" {
        /// Forget what was settled up to this time.
        cutoff: u64,
    } -> Expired {
        forgotten: u64,
        /// When the oldest that is left was settled.
        oldest: Option<Timestamp> = Timestamp::unless_zero,
        /// What is due cannot go until the archive has it, or a pause is over.
        must_wait: bool,
    }

    Evict as "evict" {
        /// Take history from the tenants who hold at least this much. Without it, only look.
        floor: Option<u64>,
    } -> Evicted {
        forgotten: u64,
        /// The most that a tenant with any history holds.
        most_held: Option<u64>,
        /// About how many bytes of history those tenants have.
        history: u64,
    }

    Routes as "routes" [Settles] {
        tenant: String,
        /// The version that the caller has, if it wants only what has changed since.
        since: Option<u64>,
        /// Where the page before ended.
        after: u64,
    } -> RoutesPage {
        version: u64,
        /// These are changes. Otherwise they are a page of all the tenant's subscriptions.
        changes: bool,
        sids: Vec<u32>,
        /// None for a subscription that is deleted.
        settings: Vec<Option<Packed>>,
        next_after: Option<u64>,
        /// The tenant that this name stands for, if it is none itself.
        alias_of: Option<String>,
        /// As in a `Declaration`.
        aliases: String,
        exists: bool,
        deleted_at: u64,
        /// Each a queue and a token.
        fences: Vec<(u16, String)>,
    }

    SetFence as "set_fence" [Commits] {
        name: String,
        queues: Vec<String>,
        token: String,
    } -> Value

    ClearFence as "clear_fence" [Commits] {
        name: String,
        queue: u32,
        token: String,
    } -> Value

    Save as "save" [Commits, NeedsMemory] {
        id: String,
        tenant: String,
        /// As JSON.
        settings: String,
        /// A `Pace`.
        pace: Packed,
        unique: Vec<String>,
        /// The version that this replaces; 0 to create.
        replaces: u32,
        version: u32,
        limits: Packed,
        /// On the tenant's subscriptions.
        limit: usize,
        /// The one that a new subscription starts with.
        status: SubscriptionStatus,
        /// For one that is imported, as in `Imported`; otherwise 0.
        wanted_sid: u32,
        last: u64,
        new_endpoint: bool,
        confirm: bool,
    } -> Changed {
        result: ResultCode,
        /// With `Taken`, the other subscription's.
        description: Option<Packed>,
    }

    Control as "control" [Commits] {
        tenant: String,
        id: String,
        action: ActionCode,
        /// For `Confirm`: when the notice that is being answered was issued.
        notice_issued: u64,
    } -> Controlled {
        result: ResultCode,
        /// None once it is deleted.
        description: Option<Packed>,
    }

    Pause as "pause" [Commits] {
        pauses: bool,
    } -> Value

    Lookup as "lookup" {
        by: LookupBy,
        /// The id, the tenant or the listing.
        name: String,
        /// A sid.
        after: u32,
        limit: usize,
    } -> Vec<Packed>

    Page as "page" {
        sid: u32,
        status: Option<delivery::Status>,
        /// Both are included.
        low: u64,
        high: u64,
        descending: bool,
        limit: usize,
        payloads: bool,
        /// An event's hash, to find its delivery alone; or empty.
        event: Packed,
    } -> Paged {
        exists: bool,
        head: u64,
        /// The last number that may be served.
        visible: u64,
        /// The first declared hole that ends at `low` or later.
        hole_first: u64,
        hole_last: u64,
        hole_reason: Option<String>,
        expired: u64,
        next_after: Option<u64>,
        /// What only the archive has; and how far it looked, if not to the end.
        gaps: Gaps = runs,
        gaps_end: Option<u64>,
        /// For each delivery: its number, its `Delivery`, and its event's key, or the start of that.
        numbers: Vec<u64>,
        records: Vec<Packed>,
        events: Vec<Packed>,
    }

    FindDeliveries as "find_deliveries" {
        tenant: String,
        /// Each a `DeliveryKey`.
        deliveries: Vec<Packed>,
    } -> DeliveriesFound {
        /// For each, its subscription unless that is gone, and its `Delivery` if Redis has that.
        descriptions: Vec<Option<Packed>>,
        records: Vec<Option<Packed>>,
    }

    /// Counts what Redis has of one stretch of numbers.
    Tally as "tally" {
        sid: u32,
        low: u64,
        high: u64,
    } -> Stretch {
        fresh: u64,
        parked: u64,
        waiting: u64,
        in_flight: u64,
        delivered: u64,
        failed: u64,
        skipped: u64,
        /// By status.
        erased: Vec<u64>,
        /// What is parked in this stretch is to be skipped.
        is_doomed: bool,
        /// The last number that it looked at, if there may be more.
        stopped_at: Option<u64>,
        /// Where the archive has the rest: in the gaps, but for the holes and what has expired.
        gaps: Gaps = runs,
        holes: Gaps = runs,
        expired: u64,
    }

    NoteFilterError as "note_filter_error" [Commits] {
        sid: u32,
        filter: String,
        cause: String,
    } -> Value

    AddReplay as "add_replay" [Commits, NeedsMemory] {
        sid: u32,
        /// Names the replay.
        token: String,
        /// A `ReplayJob`.
        job: Packed,
        /// Resume the subscription in the same step, so that nothing goes ahead of the replay.
        resumes: bool,
        limits: Packed,
    } -> ResultCode

    FollowReplays as "follow_replays" {
        token: String,
        cursor: u64,
        ends: bool,
    } -> ReplaysFollowed {
        /// 0 after the last step.
        cursor: u64,
        /// Those that go on, and the deliveries that they have yet to make pending.
        replays: u64,
        left: u64,
    }

    ReadJournal as "read_journal" {
        /// Names the caller. One caller at a time is given a partition's entries.
        reader: String,
        /// The highest serial that it wants.
        through: u64,
    } -> JournalRead {
        entries: Vec<Packed>,
        more: bool,
        /// The entries after those that have usage, without their headers.
        later_usage: Vec<Packed>,
        /// The present `Delivery` for each key in those entries.
        records: Vec<Option<Packed>>,
        hashes: Vec<Packed>,
        events: Vec<Option<Packed>>,
        /// The subscriptions that those keys name, and the `State` of each.
        sids: Vec<u32>,
        states: Vec<Option<Packed>>,
    }

    TrimJournal as "trim_journal" {
        reader: String,
        /// How many entries the archive now has, the serial of the last, and the term that they were read in.
        count: usize,
        serial: u64,
        term: u32,
        /// For each subscription that parks or withholds, the highest `DeliveryKey` that those entries had.
        copied: Vec<Packed>,
    } -> Released {
        /// Subscriptions that became ready.
        ready: u64,
        /// More may have been withheld.
        more: bool,
    }

    Waive as "waive" {
        serial: u64,
        term: u32,
    } -> Released

    Seed as "seed" {
        may_begin: bool,
    } -> Seeded {
        done: bool,
        /// The journal is long enough.
        must_wait: bool,
    }

    ReadStatus as "status" [Unmarked] {
        epoch: String,
        /// The highest that the caller has seen.
        term: u32,
        serial: u64,
    } -> Status {
        phase: Phase,
        mark: recovery::Mark = unpack_mark,
        /// It has none of this installation's data, or only a part.
        is_lost: bool,
        /// What it has instead is another installation's, or a later version's.
        is_foreign: bool,
        /// The id of its archive.
        archive: Option<String>,
        /// The last serial that has left its journal.
        archived: u64,
        /// The first copy to that archive is under way, or is over.
        is_seeding: bool,
        is_seeded: bool,
        /// Of the oldest entry in its journal.
        journal_age: Option<Span> = span,
    }

    CheckRights as "check_rights" [Unmarked] {} -> Vec<String>

    LockRecovery as "lock_recovery" [Unmarked] {
        token: String,
    } -> bool

    Wipe as "wipe" [Unmarked] {
        token: String,
        /// Names and values.
        marker: Vec<Packed>,
        keys: Vec<Packed>,
    } -> Value

    Restore as "restore" [Commits, Recovers] {
        token: String,
        /// Each a `Fact` with its value; and for those of subscriptions, a `Progress`.
        facts: Vec<Packed>,
        progress: Vec<Packed>,
    } -> Value

    Resume as "resume" [Commits, Recovers] {
        token: String,
        term: u32,
        /// The highest `Mark` that anyone has seen, and the most events that may have been numbered.
        seen: Packed,
        ceiling: u64,
        /// Sessions that need not be waited for.
        ended: Vec<String>,
        /// Nothing has been lost; or numbers have been that no producer holds.
        is_intact: bool,
        is_in_doubt: bool,
        must_seed: bool,
        /// The time of the last entry that the archive has.
        archived_at: u64,
        /// If it has been rebuilt, the cursor that `recall_ids` starts from.
        recall: String,
    } -> Value

    Reopen as "reopen" [Recovers] {} -> Reopening {
        /// How many subscriptions it gave a hole.
        holes: u64,
        has_opened: bool,
        more: bool,
    }

    DeclareLoss as "declare_loss" [Commits] {
        sid: u32,
        /// The first and last number of each.
        runs: Vec<String>,
        /// How many of those that were to be restored the archive still has.
        restore_left: u64,
    } -> Value

    Rewrap as "rewrap" [Commits] {
        wrapped: String,
    } -> Value

    Resolve as "resolve" {
        names: Vec<String>,
    } -> NamesResolved {
        /// For each name: the tenant that it is an alias of, when it was last deleted, and whether it has many ids.
        aliases_of: Vec<Option<String>>,
        deleted_at: Vec<Option<u64>>,
        many_ids: Vec<Option<String>>,
    }

    WatchHeads as "watch_heads" {
        /// A run of `DeliveryKey`.
        heads: Packed,
    } -> HeadsWatched {
        /// The places of those that have moved, or whose subscription is gone, from 0.
        moved: Vec<u32>,
        /// How many events the partition has numbered.
        numbered: u64,
        /// One of them will move without any more being numbered.
        withholds: bool,
    }

    NoteExpired as "note_expired" [Commits] {
        id: String,
        /// The highest of its numbers that the archive is about to drop.
        number: u64,
    } -> Value

    NoteErased as "note_erased" [Commits] {
        id: String,
        /// All of its pending numbers that the archive knows to be erased.
        numbers: Vec<String>,
    } -> Value

    Attach as "attach" [Commits, Recovers] {
        /// The archive's id; empty to do without one.
        archive: String,
        /// Tells where it was last reached.
        address: String,
        /// Replace any other, and copy all that Redis has again.
        afresh: bool,
    } -> bool

    ClearMissed as "clear_missed" {
        entries: Vec<Packed>,
    } -> Value

    ListEvents as "list_events" {
        tenant: String,
        /// Positions; both are included.
        low: u64,
        high: u64,
        descending: bool,
        limit: usize,
    } -> Vec<Packed>

    Erase as "erase" [Commits] {
        /// Each a `DeliveryKey`, whose responses go; and for each, 1 if it was found to be pending.
        deliveries: Vec<Packed>,
        pending: Vec<String>,
        tenant: String,
        /// Those under which the event may be stored, if its payload goes too; and when it was taken in.
        hashes: Vec<Packed>,
        accepted: u64,
        /// What is to replace its body, in the last step, which has no deliveries.
        body: Packed,
        cancels: bool,
        /// For the journal.
        erasure: String,
    } -> Value

    Reserve as "reserve" [Commits, NeedsMemory] {
        tenant: String,
        hash: Packed,
        token: Packed,
        /// Take it from another caller.
        force: bool,
        fingerprint: Packed,
        limits: Packed,
    } -> IdReserved {
        reservation: Reservation,
        at: u64,
        /// When the tenant was last deleted.
        deleted_at: u64,
    }

    DeleteTenant as "delete_tenant" [Commits] {
        tenant: String,
    } -> bool

    IsAwaited as "is_awaited" {
        tenant: String,
        hash: String,
        fingerprint: Packed,
    } -> bool

    SetAlias as "set_alias" [Commits] {
        name: String,
        tenant: String,
        /// End it, if it still stands for that tenant.
        ends: bool,
    } -> Value

    DeclareTenant as "declare_tenant" [Commits] {
        tenant: String,
        /// A `Declaration`.
        declaration: Packed,
        /// Replace only one from before format 3.
        only_upgrade: bool,
    } -> Value

    NoteDeclared as "note_declared" {
        /// The last record's handle; empty after the last of all.
        through: String,
    } -> Value

    PutItem as "put_item" [Commits] {
        tenant: String,
        kind: ItemKind,
        /// Of its key, without the partition's prefix.
        name: String,
        value: String,
        /// 0 for one that does not lapse.
        lifetime: u64,
        /// Put it only if there is none, and let it expire this soon unless it is put again.
        claim_for: Option<u64>,
        /// How many of its kind the tenant may have, before the oldest goes.
        most: Option<usize>,
        at_share: AtShare,
        limits: Packed,
    } -> ItemPut {
        result: ResultCode,
        /// With `Taken`.
        present: String,
    }

    RemoveItem as "remove_item" [Commits] {
        tenant: String,
        kind: ItemKind,
        name: String,
    } -> Value

    Lapse as "lapse" [Commits] {} -> bool

    ForgetIds as "forget_ids" [Commits] {
        tenant: String,
        which: IdTable,
        /// Forget the ids that were taken in up to this time.
        cutoff: u64,
        /// The cutoff at which the table was found to be due.
        due: u64,
        limits: Packed,
    } -> Value

    RecallIds as "recall_ids" [Commits, NeedsMemory] {
        /// The cursor that this step began at, and the next; empty after the last.
        cursor: String,
        next: String,
        tenant: String,
        fingerprints: Vec<Packed>,
        limits: Packed,
    } -> Value

    NoteIntake as "note_intake" {
        queue: u32,
    } -> Value

    NoteHeldBack as "note_held_back" {
        /// In milliseconds.
        lasts: u64,
    } -> Value

    ClearReports as "clear_reports" [Commits] {
        /// A serial.
        up_to: u64,
    } -> Value

    ListRejected as "list_rejected" {
        added: Vec<Packed>,
        removed: Vec<Packed>,
    } -> Value

    AddSample as "add_sample" {
        period: u64,
        sample: String,
        /// How many periods are kept.
        kept: u64,
    } -> Value

    AddAudit as "add_audit" [Commits] {
        /// Whose share of the trail it takes.
        source: String,
        id: String,
        /// As JSON.
        entry: String,
        /// How many entries Redis may keep.
        most: u64,
    } -> Value

    WatchFailing as "watch_failing" [Commits] {
        failing_after: u64,
        disable_after: u64,
    } -> bool

    ClaimLetter as "claim_letter" {
        /// How long a letter waits for more to tell; and after how long one that is not finished comes up again.
        wait: u64,
        again_after: u64,
    } -> LetterClaimed {
        tenant: Option<String>,
        /// An `Outage`.
        outage: Packed,
    }

    FinishLetter as "finish_letter" [Commits] {
        tenant: String,
        outage: Packed,
    } -> Value

    ReadDays as "read_days" {
        /// Empty for the sum of all.
        tenant: String,
        first: u32,
        last: u32,
    } -> Vec<Option<Packed>>

    TrimDays as "trim_days" {
        most: u64,
    } -> u64

    ShareSecret as "share_secret" [Commits] {
        name: String,
        sealed: String,
    } -> Value

    Touch as "touch" [Commits, Settles] {} -> Value

    PutRecord as "put_record" [Commits] {
        collection: String,
        name: String,
        /// The value that it replaces, and the new one. Either may be empty, for none.
        old: String,
        new: String,
        /// All that each can be found by, starting with the one that it is listed by.
        old_handles: Vec<String>,
        new_handles: Vec<String>,
        /// On the collection's records.
        limit: usize,
    } -> ResultCode

    GetRecords as "get_records" {
        collection: String,
        handles: Vec<String>,
    } -> Vec<Option<String>>

    Migrate as "migrate" [Unmarked] {
        epoch: String,
    } -> bool

    AddKey as "add_key" [Commits] {
        tenant: String,
        id: String,
        sealed: String,
        /// On the tenant's keys.
        limit: usize,
        limits: Packed,
    } -> ResultCode

    RemoveKey as "remove_key" [Commits] {
        tenant: String,
        id: String,
    } -> bool

    Mark as "mark" [Unmarked] {
        mode: MarkMode,
        /// Names and values.
        fields: Vec<String>,
        /// Keep the events of tenants that do not exist, for a while.
        started_over: bool,
    } -> Marked {
        sid_serial: Option<String>,
        epoch: Option<String>,
        format: String,
        partitions: u16,
        data_key: String,
        /// Set in partition 0 once every partition has been marked.
        complete: Option<String>,
    }

    Read as "read" [Settles] {
        command: String,
        /// Without the partition's prefix.
        key: String,
        rest: Rest,
    } -> Value
}
