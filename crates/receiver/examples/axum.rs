//! A receiver that writes each event to a file once and in order, whatever is lost on the way.
//!
//!     SECRET=whsec_… FEED_URL=…/subscriptions/ID/events FEED_TOKEN=thf_… \
//!         cargo run -p tallyhook-receiver --example axum -- 127.0.0.1:3000 events.log

use axum::{
    Router,
    body::Bytes,
    http::{HeaderMap, StatusCode},
};
use std::{env, error::Error, fs, io::Write};
use tallyhook_receiver::{Feed, FeedError, Options, Receiver, Verifier};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let setting = |name: &str| env::var(name).map_err(|_| format!("set {name}"));
    let address = env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let path = env::args().nth(2).unwrap_or("events.log".into());

    // The position is stored with the effect, here as the start of each line. With a database, write
    // both in one transaction.
    let mut log = fs::File::options().create(true).append(true).open(&path)?;
    let last_line = fs::read_to_string(&path)?.lines().last().map(str::to_owned);
    let position = last_line.and_then(|line| line.split(' ').next()?.parse().ok()).unwrap_or(0);

    let feed = Feed::new(setting("FEED_URL")?, setting("FEED_TOKEN")?)?;
    let receiver = Receiver::new(Verifier::new(&setting("SECRET")?)?, feed, position, Options::default());

    let door = receiver.clone();
    let app = Router::new().fallback(async move |headers: HeaderMap, body: Bytes| match door.accept(&headers, &body) {
        Ok(_) => StatusCode::NO_CONTENT,
        Err(_) => StatusCode::UNAUTHORIZED,
    });
    tokio::spawn(axum::serve(tokio::net::TcpListener::bind(address).await?, app).into_future());

    loop {
        match receiver.next().await {
            Ok(event) => {
                log.write_all(format!("{} {:?} {:?}\n", event.increment_id, event.kind, event.id).as_bytes())?
            }
            Err(FeedError::Expired { oldest }) => {
                eprintln!("events before {oldest} are gone; reconcile them another way");
                receiver.skip_to(oldest);
            }
            Err(error) => eprintln!("{error}"),
        }
    }
}
