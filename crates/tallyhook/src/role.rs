//! The four parts of Tallyhook. A process runs one of them, or all.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Api,
    Producer,
    Scheduler,
    Deliverer,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Api, Self::Producer, Self::Scheduler, Self::Deliverer];
}
