//! Everything that can be done to an installation, and who may do it. The APIs and the console only translate to this.
//!
//! [`Ops`] turns credentials into an [`Actor`]. An actor can do nothing until it has asked for a right: an [`Access`]
//! to one tenant, or to be [`Staff`] or an [`Operator`]. The operations are methods of those, so none can be called unchecked. Each
//! hides what its actor may not see, and writes an entry in the audit trail for what it changes.

mod access;
mod actor;
mod alert_email;
mod applications;
mod audit;
mod bulk;
mod catalog;
mod deliveries;
mod error;
mod events;
mod export;
mod feed;
mod health;
mod idempotency;
mod identity;
mod import;
mod keys;
mod link_list;
mod listings;
mod messages;
mod overview;
mod passed_over;
mod pause;
mod portal_links;
mod publishing;
mod receivers;
mod records;
mod redaction;
mod rejected;
mod replays;
mod requests;
mod resolver;
mod return_url;
mod saving;
mod secrets;
mod sessions;
mod subscriptions;
mod tenants;
mod throttle;
mod tokens;
mod trial;
mod usage;
mod visible;
mod waiting;

pub use access::{Access, Look, Manage, Operator, Publish, Read, Right, Staff, Steer, Steers};
pub use actor::Actor;
pub use alert_email::AlertEmail;
pub use applications::ApplicationChange;
pub use audit::{AUDIT_TARGET, from_address};
pub use bulk::{BulkCancel, BulkReplay};
pub use catalog::{Catalog, EventTypeSettings};
pub use deliveries::Period;
pub use error::{Error, Kind, Result};
pub use events::{EventSearch, FullEvent};
pub use export::ExportPage;
pub use feed::{FEED_TOKEN_PREFIX, Feed, FeedPage};
pub use health::Health;
pub use idempotency::{Idempotent, Ran, SDK_KEY_PREFIX};
pub use import::{ImportRequest, ImportResult};
pub use keys::{KeyDetails, NewKey};
pub use listings::Listed;
pub use messages::{NewMessage, UNNAMED_MESSAGE};
pub use overview::Overview;
pub use pause::Pause;
pub use portal_links::{LinkRequest, Pass, PortalLink};
pub use publishing::TestEvent;
pub use rejected::Rejections;
pub use replays::Replay;
pub use requests::SentRequest;
pub use secrets::{Rotation, Secrets, Signing};
pub use sessions::{PORTAL_SESSION_PREFIX, Session};
pub use subscriptions::{Action, Creation};
pub use tenants::TenantSettings;
pub use throttle::RateStanding;
pub use tokens::{NewToken, TokenDetails};
pub use usage::DayOfUsage;
pub use visible::Visible;

// Plain data, which opens no store.
pub use tallyhook_broker::Disposal;
pub use tallyhook_history::{EventPage, EventQuery};
pub use tallyhook_store::{Entry, Page, Query, Sample};

use audit::Auditor;
use resolver::Resolver;
use std::{collections::HashMap, sync::Arc};
use tallyhook_broker::{Notifier, Publisher};
use tallyhook_core::{Secret, subscription::Options};
use tallyhook_egress::Egress;
use tallyhook_history::History;
use tallyhook_store::Store;
use throttle::Throttle;
use waiting::Waiting;

/// How often a change is tried again when others keep getting in first.
const TRIES_AGAINST_OTHERS: usize = 20;

#[derive(Clone)]
pub struct Config {
    pub admin_token: Secret,
    /// Without a final slash.
    pub public_url: String,
    pub max_payload: usize,
    pub subscriptions_per_tenant: usize,
    /// Requests a second for each tenant key, feed token and portal.
    pub rate_limit: u32,
    /// Refuse new `http://` endpoints.
    pub https_only: bool,
    pub mailer: Option<tallyhook_mail::Mailer>,
    /// The overview shows what waits there.
    pub outbox: Option<tallyhook_archive::OutboxConfig>,
    /// The options that new subscriptions start with, by dialect.
    pub default_options: HashMap<String, Options>,
}

/// What the operations work with.
struct Backend {
    config: Config,
    store: Store,
    history: History,
    publisher: Publisher,
    notifier: Notifier,
    egress: Egress,
    throttle: Throttle,
    auditor: Auditor,
    probes: health::Probes,
    /// While one request reads the rejected queue, another would find it too short.
    reading_rejected: tokio::sync::Mutex<()>,
    identity: tokio::sync::OnceCell<tallyhook_dialects::sns::Identity>,
    resolver: Resolver,
    waiting: Waiting,
}

/// The way in. It checks credentials, and does the few things that need none.
#[derive(Clone)]
pub struct Ops {
    backend: Arc<Backend>,
}

impl Ops {
    pub fn new(config: Config, history: History, publisher: Publisher, notifier: Notifier, egress: Egress) -> Self {
        let backend = Backend {
            throttle: Throttle::new(config.rate_limit),
            auditor: Auditor::new(),
            reading_rejected: Default::default(),
            probes: health::Probes::new(&config, &publisher),
            store: history.store().clone(),
            resolver: Resolver::start(history.store().clone()),
            waiting: Waiting::new(history.store().clone()),
            config,
            history: history.for_requests(),
            publisher,
            notifier,
            egress,
            identity: Default::default(),
        };
        Self { backend: Arc::new(backend) }
    }

    pub async fn check_health(&self) -> Result<()> {
        self.backend.store.now().await?;
        Ok(())
    }
}

/// Cuts a list that was read with room to spare down to a page, and gives the next page's cursor.
fn paged<T>(mut items: Vec<T>, limit: usize, cursor: impl Fn(&T) -> String) -> (Vec<T>, Option<String>) {
    let next = (items.len() > limit).then(|| cursor(&items[limit - 1]));
    items.truncate(limit);
    (items, next)
}
