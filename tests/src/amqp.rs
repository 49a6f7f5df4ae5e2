//! Publishing as an application would, with a plain AMQP client.

use lapin::{
    BasicProperties, Channel, Confirmation, Connection, ConnectionProperties,
    message::Delivery,
    options::{BasicGetOptions, BasicPublishOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};

pub struct Amqp {
    _connection: Connection,
    pub channel: Channel,
    pub namespace: String,
    /// The first events exchange, unless a test says otherwise.
    pub exchange: String,
}

#[derive(Clone)]
pub struct Outgoing {
    pub kind: String,
    pub body: Vec<u8>,
    pub properties: BasicProperties,
}

impl Outgoing {
    pub fn new(kind: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { kind: kind.into(), body: body.into(), properties: BasicProperties::default().with_delivery_mode(2) }
    }

    pub fn header(self, name: &str, value: AMQPValue) -> Self {
        let mut headers = self.properties.headers().clone().unwrap_or_default();
        headers.insert(name.into(), value);
        self.with(|properties| properties.with_headers(headers))
    }

    pub fn tenant(self, tenant: &str) -> Self {
        self.header("tenant", AMQPValue::LongString(tenant.into()))
    }

    pub fn id(self, id: &str) -> Self {
        self.with(|properties| properties.with_message_id(id.into()))
    }

    pub fn with(self, change: impl FnOnce(BasicProperties) -> BasicProperties) -> Self {
        Self { properties: change(self.properties), ..self }
    }
}

/// Events whose payloads count up, each with its count as its id.
pub fn counted(tenant: &str, counts: impl IntoIterator<Item = u64>) -> Vec<Outgoing> {
    let event = |n: u64| Outgoing::new("count", format!(r#"{{"n":{n}}}"#)).tenant(tenant).id(&n.to_string());
    counts.into_iter().map(event).collect()
}

/// Events of `bytes` that do not compress much, each with its count as its id.
pub fn sized(tenant: &str, kind: &str, bytes: usize, counts: impl IntoIterator<Item = u64>) -> Vec<Outgoing> {
    let payload = format!("\"{}\"", tallyhook_core::ids::random_text(bytes - 2));
    counts.into_iter().map(|n| Outgoing::new(kind, &*payload).tenant(tenant).id(&n.to_string())).collect()
}

impl Amqp {
    pub async fn connect(url: &str, namespace: &str) -> lapin::Result<Self> {
        let connection = Connection::connect(url, ConnectionProperties::default()).await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        Ok(Self {
            _connection: connection,
            channel,
            namespace: namespace.into(),
            exchange: format!("{namespace}.events"),
        })
    }

    /// True if RabbitMQ confirmed and routed them all.
    pub async fn try_publish(&self, events: &[Outgoing]) -> lapin::Result<bool> {
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let writes = events.iter().map(|Outgoing { kind, body, properties }| {
            self.channel.basic_publish((*self.exchange).into(), (**kind).into(), options, body, properties.clone())
        });
        let mut all = true;
        for confirm in futures_util::future::try_join_all(writes).await? {
            all &= matches!(confirm.await?, Confirmation::Ack(None));
        }
        Ok(all)
    }

    pub async fn publish(&self, events: impl AsRef<[Outgoing]>) {
        for some in events.as_ref().chunks(1000) {
            assert!(self.try_publish(some).await.unwrap(), "RabbitMQ did not confirm");
        }
    }

    /// How many messages wait in `<namespace>.<queue>`.
    pub async fn depth(&self, queue: &str) -> u32 {
        let look = QueueDeclareOptions { passive: true, ..Default::default() };
        let name = format!("{}.{queue}", self.namespace);
        self.channel.queue_declare(name.into(), look, FieldTable::default()).await.unwrap().message_count()
    }

    /// Waits for a message in the rejected queue, and takes it.
    pub async fn take_rejected(&self) -> Delivery {
        let take = async || {
            let queue = format!("{}.rejected", self.namespace).into();
            self.channel.basic_get(queue, BasicGetOptions { no_ack: true }).await.unwrap()
        };
        crate::eventually("a rejected message", take).await.delivery
    }
}

pub fn header_text(message: &Delivery, name: &str) -> Option<String> {
    Some(message.properties.headers().as_ref()?.inner().get(name)?.as_long_string()?.to_string())
}
