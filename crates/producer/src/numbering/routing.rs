//! Where a lane's messages go once its name's routes are read: to its subscriptions, to the tenant that the name stands
//! for, to the waiting queue, or nowhere.

use super::{Finished, Numbering};
use crate::{Producer, fences::Places, rejecter::NAME_REUSED, router::Matches, unacked::Serial};
use std::sync::Arc;
use tallyhook_broker::{Inbox, Owner, RECONNECT_PAUSE, WAITING_QUEUE};
use tallyhook_core::{
    TenantId,
    event::{Cause, Fence},
};
use tallyhook_store::{Admission, Error, Holder};

impl Numbering {
    pub(super) fn start_matching(&mut self) {
        for (tenant, lane) in &mut self.lanes.by_name {
            if lane.matching || lane.unmatched().next().is_none() {
                continue;
            }
            if let Some(table) = self.router.cached(tenant).filter(|table| table.is_quick() && !lane.stale) {
                lane.set_matches(table, lane.unmatched().map(|event| (event.clone(), table.matches(event))).collect());
            } else if !lane.has_matches() && !self.outages.is_resting(lane.partition) {
                lane.matching = true;
                let tenant = tenant.clone();
                let events = lane.unmatched().cloned().collect();
                let fences = self.fences.places(&tenant);
                let matches = self.router.match_in_task(tenant.clone(), lane.stale, self.newest, events);
                self.tasks.spawn(async move { Finished::Matching(tenant, fences, matches.await) });
            }
        }
    }

    pub(super) fn finish_matching(&mut self, name: TenantId, fences: &Places, outcome: Result<Matches, Error>) {
        let Some(lane) = self.lanes.by_name.get_mut(&name) else { return };
        let partition = lane.partition;
        lane.matching = false;
        lane.stale = false;
        let (table, mut found) = match outcome {
            Ok(matches) => matches,
            Err(error) => return self.fail(partition, error),
        };
        let holder = &table.holder;
        lane.aliases.clone_from(&holder.aliases);
        // These have been through all that follows, and must go to the same subscriptions again.
        if lane.has_offered() {
            found.retain(|(event, _)| lane.offered().any(|offered| Arc::ptr_eq(offered, event)));
            return lane.set_matches(&table, found);
        }
        // The waiting queue's own fences say only that its tenant's later messages must follow them there.
        let is_main_queue = self.session.queue != WAITING_QUEUE;
        let is_fenced = is_main_queue && self.obey_fences(&name, fences, table.read_after, holder);
        let Some(lane) = self.lanes.by_name.get_mut(&name) else { return };
        if let Some(owner) = &holder.alias_of {
            // It is not cached, since an alias may come to stand for another tenant.
            for serial in lane.take_through(table.read_after) {
                self.hand_over(serial, owner);
            }
        } else if lane.must_step_aside || (is_main_queue && holder.fences.contains_key(&WAITING_QUEUE)) {
            self.start_setting_aside(Owner { tenant: name, generation: holder.generation }, table.read_after);
        } else {
            lane.set_matches(&table, found);
            if !is_fenced {
                self.router.keep(name, table);
            }
        }
    }

    /// False if no fence of this name is in force in this queue.
    fn obey_fences(&mut self, name: &TenantId, places: &Places, newest: Serial, holder: &Holder) -> bool {
        let queue = self.session.queue;
        let mut is_fenced = false;
        let mut is_overdue = false;
        let mut missing = Vec::new();
        for priority in Fence::PRIORITIES {
            let line = Fence::line(queue, priority);
            let Some(token) = holder.fences.get(&line) else { continue };
            let place = places.get(token).copied();
            let has_any_ahead = self.turn_away_leftovers(name, line, place.unwrap_or(newest), holder);
            is_fenced = true;
            if place.is_none() {
                missing.push((Fence { name: name.clone(), token: token.clone() }, priority));
                is_overdue |= has_any_ahead;
            }
        }
        // In case they were lost. A failure is logged, and the next message under that name leads here again.
        for (fence, priority) in missing.into_iter().filter(|_| is_overdue) {
            let publisher = self.producer.publisher.clone();
            tokio::spawn(async move { publisher.fence(&fence, &[queue], priority).await });
        }
        is_fenced
    }

    /// Takes out the messages of a line, up to `last`, that have only a name. They are rejected and not dropped, since
    /// the fence may have been lost or overtaken. False if no message at all is that far ahead.
    fn turn_away_leftovers(&mut self, name: &TenantId, line: u16, last: Serial, holder: &Holder) -> bool {
        let Some(lane) = self.lanes.by_name.get_mut(name) else { return false };
        let queue = self.session.queue;
        let ahead = |serial| {
            self.unacked.get(serial).filter(|message| serial <= last && Fence::line(queue, message.priority()) == line)
        };
        let has_any_ahead = lane.untouched().any(|serial| ahead(serial).is_some());
        for serial in lane.take_where(|serial| ahead(serial).is_some_and(|message| message.generation().is_none())) {
            if holder.exists || holder.alias_of.is_some() {
                self.reject(serial, Cause::NameReused.because(NAME_REUSED));
            } else {
                self.drop_unmatched(serial);
            }
        }
        has_any_ahead
    }

    /// Gives a message that came under an alias to the tenant that this stands for.
    fn hand_over(&mut self, serial: Serial, owner: &TenantId) {
        // One with a generation was published for a tenant that had this as its own name, and is gone.
        if self.unacked.get(serial).is_some_and(|message| message.generation().is_some()) {
            self.drop_unmatched(serial);
        } else {
            self.lanes.add(owner.clone(), serial);
        }
    }

    fn drop_unmatched(&mut self, serial: Serial) {
        self.meters.unmatched.inc();
        self.unacked.mark_stored(serial);
    }

    fn start_setting_aside(&mut self, owner: Owner, newest: Serial) {
        let Some(lane) = self.lanes.by_name.get(&owner.tenant) else { return };
        let last = newest.min(self.lanes.first_under_alias(lane) - 1);
        let Some(lane) = self.lanes.by_name.get_mut(&owner.tenant) else { return };
        let serials = lane.take_through(last);
        if serials.is_empty() {
            return;
        }
        lane.matching = true;
        let messages: Vec<Arc<_>> = serials.iter().filter_map(|serial| self.unacked.get(*serial).cloned()).collect();
        let Producer { store, publisher, .. } = self.producer.clone();
        let health = self.setting_aside.clone();
        self.tasks.spawn(async move {
            let fence = Fence::new(owner.tenant.clone());
            let copied = health.watch(store.set_fence(&fence, &[WAITING_QUEUE]).await).is_some()
                && health.watch(publisher.set_aside(&messages, &owner, &fence).await).is_some();
            if !copied {
                tokio::time::sleep(RECONNECT_PAUSE).await;
            }
            Finished::SettingAside(owner.tenant, serials, copied)
        });
    }

    pub(super) fn finish_setting_aside(&mut self, tenant: TenantId, serials: Vec<Serial>, copied: bool) {
        let Some(lane) = self.lanes.by_name.get_mut(&tenant) else { return };
        lane.matching = false;
        lane.must_step_aside = false;
        if copied {
            serials.into_iter().for_each(|serial| self.unacked.mark_stored(serial));
        } else {
            serials.into_iter().for_each(|serial| lane.add(serial));
            lane.hold_back(Admission::IdsFull);
        }
    }

    /// To be called after acknowledging.
    pub async fn start_clearing(&mut self, inbox: &Inbox) -> tallyhook_broker::Result<()> {
        let store = &self.producer.store;
        let may_clear = |fence: &Fence| !self.outages.is_resting(store.partition_of(&fence.name));
        let passed = self.fences.begin_clearing(&self.unacked, may_clear);
        if !passed.is_empty() {
            inbox.await_acknowledgements().await?;
        }
        for (serial, fence) in passed {
            let store = store.clone();
            let Some(message) = self.unacked.get(serial) else { continue };
            let line = Fence::line(self.session.queue, message.priority());
            self.tasks.spawn(async move {
                Finished::Clearing(serial, store.partition_of(&fence.name), store.clear_fence(&fence, line).await)
            });
        }
        Ok(())
    }
}
