//! Mail to customers, by SMTP.

mod server;

pub use server::Server;

use lettre::{
    AsyncTransport, Message,
    message::{
        Mailbox, MultiPart,
        header::{HeaderName, HeaderValue},
    },
};
use minijinja::{Environment, context, value::Serde};
use std::{sync::Arc, time::Duration};
use tallyhook_core::{ids, text::printable};

const TIMEOUT: Duration = Duration::from_secs(15);
/// These refuse our credentials, and not the one message.
const ABOUT_SIGNING_IN: [&str; 4] = ["530", "534", "535", "538"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Another try would not help.
    #[error("the mail server refused a message: {0}")]
    Refused(String),
    #[error("the mail server cannot be used: {0}")]
    Unavailable(String),
}

impl From<lettre::transport::smtp::Error> for Error {
    fn from(error: lettre::transport::smtp::Error) -> Self {
        let is_about_us = error.status().is_some_and(|code| ABOUT_SIGNING_IN.contains(&code.to_string().as_str()));
        let cause = printable(&error.to_string());
        if error.is_permanent() && !is_about_us { Self::Refused(cause) } else { Self::Unavailable(cause) }
    }
}

/// Whom mail comes from, like `Acme <webhooks@example.com>`.
#[derive(Clone)]
pub struct Sender(Mailbox);

impl std::str::FromStr for Sender {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self).map_err(|_| "must be a mail address, like Acme <webhooks@example.com>")
    }
}

#[derive(serde::Serialize)]
pub struct Brand {
    pub name: Option<String>,
    /// An image's URL.
    pub logo: Option<String>,
    /// Like `#0a7d55`.
    pub color: Option<String>,
}

/// All of it is plain text.
#[derive(Default, serde::Serialize)]
pub struct Mail {
    pub subject: String,
    pub opening: String,
    pub list: Vec<String>,
    pub closing: String,
    pub link: Option<String>,
}

#[derive(Clone)]
pub struct Mailer {
    server: Server,
    from: Sender,
    brand: Arc<Brand>,
}

impl Mailer {
    pub fn new(server: Server, from: Sender, brand: Brand) -> Self {
        let brand = Brand { name: brand.name.or_else(|| from.0.name.clone()), ..brand };
        Self { server, from, brand: Arc::new(brand) }
    }

    pub async fn send(&self, to: &str, mail: &Mail) -> Result<(), Error> {
        let message = self.write(to, mail).map_err(|error| Error::Refused(error.to_string()))?;
        in_time(self.server.transport.send(message)).await.map(drop)
    }

    /// Connects and signs in, and sends nothing.
    pub async fn check(&self) -> Result<(), Error> {
        in_time(self.server.transport.test_connection()).await.map(drop)
    }

    fn write(&self, to: &str, mail: &Mail) -> Result<Message, Box<dyn std::error::Error>> {
        // A template's name decides whether its values are escaped.
        let render = |name, source| {
            Environment::new().render_named_str(
                name,
                source,
                context! { mail => Serde(mail), brand => Serde(&*self.brand) },
            )
        };
        let text = render("mail.txt", include_str!("../templates/mail.txt"))?;
        let html = render("mail.html", include_str!("../templates/mail.html"))?;
        let prefix = self.brand.name.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
        let message = Message::builder()
            .from(self.from.0.clone())
            .to(to.parse()?)
            .subject(printable(&(prefix + &mail.subject)))
            .message_id(Some(format!("<{}@{}>", ids::random_text(24), self.from.0.email.domain())))
            // So that no one's mail program answers it.
            .raw_header(HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".into()));
        Ok(message.multipart(MultiPart::alternative_plain_html(text, html))?)
    }
}

/// The library's own limit does not cover a server that stops answering.
async fn in_time<T>(work: impl Future<Output = Result<T, lettre::transport::smtp::Error>>) -> Result<T, Error> {
    let outcome = tokio::time::timeout(TIMEOUT, Box::pin(work)).await;
    Ok(outcome.map_err(|_| Error::Unavailable("it did not answer in time".into()))??)
}
