//! `tallyhook listen`: a receiver for a terminal.

use super::{Api, Common, follow::Follower, output::say};
use crate::{settings::local_url, shutdown, supervisor};
use anyhow::{Context, Result};
use axum::{
    Router,
    body::Bytes,
    extract::DefaultBodyLimit,
    http::{HeaderMap, Method, StatusCode},
};
use serde_json::json;
use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};
use tallyhook_core::{health::lock, text};
use tallyhook_receiver::{Arrival, Event, Feed, FeedError, Hole, Options, Receiver, Step, Verifier};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

const PAYLOAD_SHOWN: usize = 300;
const LARGEST_BODY: usize = 32 << 20;
const TAIL_CHECK: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(after_help = "With none of --subscription, --secret and --feed, it subscribes itself until it is stopped.

Examples:
  tallyhook listen --topic 'invoice.*'
  tallyhook listen --port 3000 --subscription sub_… --after 0
  tallyhook listen --refuse-once 2,5
  tallyhook listen --feed https://…/events --feed-token thf_… --secret whsec_… --forward http://localhost:3000")]
#[command(group = clap::ArgGroup::new("numbered").args(["subscription", "feed"]))]
pub struct Args {
    /// The port to listen on [default: the subscription's, or any]
    #[arg(long, short)]
    port: Option<u16>,
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1")]
    host: std::net::IpAddr,
    /// Verify, and fill gaps, as this existing subscription's receiver
    #[arg(long, value_name = "ID")]
    subscription: Option<String>,
    /// The last number already seen; earlier ones are fetched [default: only new events; with --feed, 0]
    #[arg(long, value_name = "NUMBER", requires = "numbered")]
    after: Option<u64>,
    /// Only verify, with this secret, and need no access to the API; with --forward, sign with it
    #[arg(long, conflicts_with = "subscription")]
    secret: Option<String>,
    /// The event types to subscribe to [default: all]
    #[arg(long = "topic", value_name = "TOPIC", value_delimiter = ',', conflicts_with_all = ["subscription", "secret"])]
    topics: Vec<String>,
    /// Answer the first request for these numbers with 500, to see a gap and a retry
    #[arg(long, value_name = "NUMBERS", value_delimiter = ',')]
    refuse_once: Vec<u64>,
    /// Take events from this feed, and listen on no port
    #[arg(long, value_name = "URL", requires = "feed_token", conflicts_with_all = ["port", "host", "topics", "refuse_once"])]
    feed: Option<String>,
    /// The subscription's feed token
    #[arg(long, value_name = "TOKEN", requires = "feed")]
    feed_token: Option<String>,
    /// Post each of the feed's events here, one by one in the standard dialect, until it answers 2xx
    #[arg(long, value_name = "URL", requires_all = ["feed", "secret"])]
    forward: Option<String>,
    /// Leave out the events that the feed has already
    #[arg(long, requires = "feed", conflicts_with = "after")]
    only_new: bool,
    #[command(flatten)]
    common: Common,
}

async fn follow_feed(args: &Args, url: &str, token: &str, stop: CancellationToken) -> Result<()> {
    let mut follower = Follower::new(url, token, args.common.json)?;
    if let Some(secret) = &args.secret {
        follower.forward_to(args.forward.as_ref().context("with --feed, --secret needs --forward")?, secret)?;
    }
    follower.position = args.after.unwrap_or(0);
    if args.only_new {
        follower.skip_to_head().await?;
    }
    eprintln!("Following the feed after #{}. Ctrl-C stops.", follower.position);
    stop.run_until_cancelled(follower.run()).await.transpose()?;
    eprintln!("To go on from here, add --after {}.", follower.position);
    Ok(())
}

pub async fn run(args: Args) -> Result<()> {
    let stop = shutdown::on_signal()?;
    if let Some((url, token)) = args.feed.as_ref().zip(args.feed_token.as_ref()) {
        return follow_feed(&args, url, token, stop).await;
    }
    let api = args.secret.is_none().then(|| args.common.api()).transpose()?;
    let mut port = args.port;
    if let (None, Some(api), Some(id)) = (port, &api, &args.subscription) {
        let url =
            api.get(&api.of_subscription(id, "")).await?["url"].as_str().and_then(|url| url::Url::parse(url).ok());
        port = url.and_then(|url| url.port());
    }
    let mut listener = Listener::bind((args.host, port.unwrap_or(0)).into())?;
    (listener.json, listener.refuse_once) = (args.common.json, args.refuse_once);
    listener.verifier = args.secret.as_deref().map(Verifier::new).transpose()?;
    let mut own = None;
    if let Some(api) = &api {
        if args.subscription.is_none() {
            let topics = Some(args.topics).filter(|topics| !topics.is_empty());
            let settings = json!({ "url": listener.url()?, "topics": topics, "description": "tallyhook listen" });
            own = api.post(&api.of_tenant("subscriptions"), &settings).await?["id"].as_str().map(str::to_owned);
        }
        let id = args.subscription.as_ref().or(own.as_ref()).context("the subscription has no id")?;
        listener.follow(api, id, args.after.or(own.as_ref().map(|_| 0))).await?;
        eprintln!("Listening on {} for {id}. Ctrl-C stops.", listener.url()?);
    } else {
        eprintln!("Listening on {}. Ctrl-C stops.", listener.url()?);
    }
    stop.run_until_cancelled(listener.run()).await;
    if let (Some(api), Some(id)) = (api, own) {
        api.delete(&api.of_subscription(&id, "")).await.context("cannot delete the listener's subscription")?;
    }
    Ok(())
}

pub struct Listener {
    socket: std::net::TcpListener,
    verifier: Option<Verifier>,
    receiver: Option<Receiver>,
    position: watch::Sender<u64>,
    json: bool,
    pub refuse_once: Vec<u64>,
    /// How long a gap may stay before it is filled from the feed.
    pub patience: Duration,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let socket = supervisor::listen(address, "--port")?;
        Ok(Self {
            socket,
            verifier: None,
            receiver: None,
            position: watch::Sender::new(0),
            json: false,
            refuse_once: Vec::new(),
            patience: Duration::from_secs(3),
        })
    }

    pub fn url(&self) -> Result<String> {
        Ok(local_url(self.socket.local_addr()?))
    }

    /// The last number up to which nothing is missing.
    pub fn position(&self) -> watch::Receiver<u64> {
        self.position.subscribe()
    }

    /// Takes a subscription's secret and feed.
    pub async fn follow(&mut self, api: &Api, id: &str, after: Option<u64>) -> Result<()> {
        let subscription = api.get(&api.of_subscription(id, "")).await?;
        if subscription["dialect"] != "standard" {
            eprintln!("Only the standard dialect is verified; these requests are shown as they come.");
            return Ok(());
        }
        let secrets = api.get(&api.of_subscription(id, "secret")).await?;
        let verifier =
            Verifier::new(secrets["public_key"].as_str().or(secrets["secret"].as_str()).unwrap_or_default())?;
        let url = format!("{}{}", api.base, api.of_subscription(id, "events"));
        let feed = Feed::with_client(api.http.clone(), url, secrets["feed_token"].as_str().unwrap_or_default());
        let head = subscription["increment_id"].as_u64().unwrap_or(0);
        let position = after.unwrap_or(head);
        let tail_check = TAIL_CHECK.max(self.patience);
        // With nothing to catch up on, a read of the feed would only race the first requests.
        let first_check = if position != head { Duration::ZERO } else { tail_check };
        let options = Options { patience: self.patience, first_check, tail_check, ..Options::default() };
        self.receiver = Some(Receiver::new(verifier.clone(), feed, position, options));
        self.verifier = Some(verifier);
        Ok(())
    }

    pub async fn run(self) {
        let Self { socket, verifier, receiver, position, json, refuse_once, .. } = self;
        let desk =
            Arc::new(Desk { verifier, receiver, json, to_refuse: Mutex::new(refuse_once), refused: Mutex::default() });
        let door = desk.clone();
        let answer = async move |method: Method, headers: HeaderMap, body: Bytes| match method {
            Method::POST => door.answer(&headers, &body),
            _ => StatusCode::OK,
        };
        let router = Router::new().fallback(answer).layer(DefaultBodyLimit::max(LARGEST_BODY));
        let Ok(socket) = tokio::net::TcpListener::from_std(socket) else { return };
        tokio::join!(tallyhook_api::serve(socket, router, CancellationToken::new()), desk.fill_gaps(position));
    }
}

struct Desk {
    verifier: Option<Verifier>,
    receiver: Option<Receiver>,
    json: bool,
    to_refuse: Mutex<Vec<u64>>,
    refused: Mutex<Vec<u64>>,
}

impl Desk {
    fn answer(&self, headers: &HeaderMap, body: &[u8]) -> StatusCode {
        let verified = self.verifier.as_ref().map(|verifier| verifier.verify(headers, body));
        let (Some(Ok(())), Ok(events)) = (&verified, Event::parse(body)) else {
            let number = headers.get("webhook-increment-id").and_then(|value| value.to_str().ok()).unwrap_or("?");
            let refusal = verified.and_then(Result::err);
            let note = refusal.as_ref().map_or("not verified".into(), |why| format!("NOT VERIFIED: {why}"));
            let record = json!({ "increment_id": number.parse::<u64>().ok(), "verified": false, "note": note, "body": String::from_utf8_lossy(body) });
            self.print(record, format!("#{number:<4} {note}  {}", shown(body)));
            return if refusal.is_some() { StatusCode::UNAUTHORIZED } else { StatusCode::OK };
        };
        let carried = |number: &u64| events.iter().any(|event| event.increment_id == *number);
        let refusing: Vec<_> = lock(&self.to_refuse).extract_if(.., |number| carried(number)).collect();
        if !refusing.is_empty() {
            lock(&self.refused).extend(refusing);
            events.iter().for_each(|event| self.show(event, "signature verified; refused with 500"));
            return StatusCode::INTERNAL_SERVER_ERROR;
        }
        // Held to the end, so that nothing is said to be whole before its line is out.
        let mut refused = lock(&self.refused);
        let arrivals =
            self.receiver.as_ref().and_then(|receiver| receiver.accept(headers, body).ok()).unwrap_or_default();
        for event in &events {
            let retried = refused.extract_if(.., |number| *number == event.increment_id).count() > 0;
            let repeat = arrivals.contains(&(event.increment_id, Arrival::Repeat));
            let after = [(retried, ", after a retry"), (repeat, "; seen before")]
                .map(|(on, words)| if on { words } else { "" });
            self.show(event, &format!("signature verified{}", after.concat()));
        }
        StatusCode::OK
    }

    async fn fill_gaps(&self, position: watch::Sender<u64>) {
        let Some(receiver) = &self.receiver else { return };
        // A number is said to be missing only once it has been for a whole period: less is reordering.
        let mut suspect = None;
        let mut told = None;
        let mut look = tokio::time::interval(Duration::from_millis(250));
        let mut next = Box::pin(receiver.next_or_hole());
        loop {
            tokio::select! {
                outcome = &mut next => {
                    self.took(outcome, &position);
                    next = Box::pin(receiver.next_or_hole());
                }
                _ = look.tick() => {
                    let missing = receiver.missing().map(|numbers| numbers.into_inner());
                    let first = missing.map(|(first, _)| first);
                    if let Some((from, to)) = missing.filter(|_| first == suspect && first != told) {
                        let numbers = if from == to { format!("#{from} is") } else { format!("#{from} to #{to} are") };
                        self.print(json!({ "gap": { "from": from, "to": to } }), format!("      gap: {numbers} missing"));
                        told = first;
                    }
                    suspect = first;
                }
            }
        }
    }

    fn took(&self, outcome: Result<Step, FeedError>, position: &watch::Sender<u64>) {
        let _after_its_line = lock(&self.refused);
        match outcome {
            Ok(Step::Event(event)) => {
                if event.from_feed {
                    self.show(&event, "gap filled from the feed");
                }
                position.send_replace(event.increment_id);
            }
            Ok(Step::Hole(Hole { numbers, reason, .. })) if reason.ends_with("_lost") => {
                let (from, to) = numbers.into_inner();
                self.print(
                    json!({ "hole": { "from": from, "to": to, "reason": reason } }),
                    format!("      hole: the sender has skipped #{from} to #{to} ({})", text::printable(&reason)),
                );
                position.send_replace(to);
            }
            Ok(Step::Hole(Hole { numbers, .. })) => {
                let oldest = numbers.end() + 1;
                self.print(
                    json!({ "expired_before": oldest }),
                    format!("      gap: what is missing before #{oldest} has expired"),
                );
            }
            Err(FeedError::Behind { head, position }) => self.print(
                json!({ "behind": { "head": head, "position": position } }),
                format!("      the feed ends at #{head}, below this listener's position of #{position}"),
            ),
            Err(error) => eprintln!("{error}"),
        }
    }

    fn show(&self, event: &Event, note: &str) {
        print_event(self.json, event, note);
    }

    fn print(&self, record: impl std::fmt::Display, line: String) {
        if self.json { say(record) } else { say(line) }
    }
}

pub(super) fn print_event(json: bool, event: &Event, note: &str) {
    let Event { increment_id, id, kind, data, from_feed, .. } = event;
    if !json {
        return say(format!(
            "#{increment_id:<4} {:<16} {}  [{note}]",
            text::printable(kind),
            shown(data.get().as_bytes())
        ));
    }
    let head = json!({ "increment_id": increment_id, "id": id, "type": kind, "verified": !from_feed, "note": note })
        .to_string();
    // In JSON a line break can only be white space between values.
    say(format!("{},\"data\":{}}}", &head[..head.len() - 1], data.get().replace(['\n', '\r'], " ")));
}

fn shown(payload: &[u8]) -> String {
    let more = if payload.len() > PAYLOAD_SHOWN { "…" } else { "" };
    text::printable(&text::excerpt(payload, PAYLOAD_SHOWN)) + more
}
