//! Points and lengths of time, in milliseconds.

use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize};
use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime},
};

/// Milliseconds since the Unix epoch, written as RFC 3339.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, format = DateTime, description = "An RFC 3339 time.")]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
    }

    /// Stored records spell "never" as zero.
    pub fn unless_zero(millis: u64) -> Option<Self> {
        (millis > 0).then_some(Self(millis))
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }

    pub fn since(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }

    pub fn civil(self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(self.0 as i64).unwrap_or_default()
    }

    /// Reads a time, or a date for the start of that day in UTC.
    pub fn from_time_or_date(text: &str) -> Result<Self, String> {
        let as_date = |cause| format!("{}T00:00:00Z", text.trim()).parse().map_err(|_| format!("{cause}, or a date"));
        text.parse().or_else(as_date)
    }

    /// `2026-01-02T03:04:05`, for formats that add their own fraction or zone.
    pub fn to_the_second(self) -> String {
        self.civil().format("%Y-%m-%dT%H:%M:%S").to_string()
    }
}

impl std::ops::Add<Span> for Timestamp {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.civil().to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

impl FromStr for Timestamp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        DateTime::parse_from_rfc3339(text.trim())
            .map(|time| Self(time.timestamp_millis().max(0) as u64))
            .map_err(|_| "must be an RFC 3339 time like 2026-01-31T12:00:00Z".into())
    }
}

/// A length of time, written like `500ms`, `5m` or `2h`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, example = "5m")]
pub struct Span(pub u64);

impl Span {
    pub const fn millis(n: u64) -> Self {
        Self(n)
    }

    pub const fn seconds(n: u64) -> Self {
        Self(n.saturating_mul(1000))
    }

    pub const fn minutes(n: u64) -> Self {
        Self::seconds(n * 60)
    }

    pub const fn hours(n: u64) -> Self {
        Self::minutes(n * 60)
    }

    pub const fn duration(self) -> Duration {
        Duration::from_millis(self.0)
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(u64::try_from(duration.as_millis()).unwrap_or(u64::MAX))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")];
        match units.into_iter().find(|(size, _)| self.0.is_multiple_of(*size)) {
            Some(_) if self.0 == 0 => f.write_str("0s"),
            Some((size, unit)) => write!(f, "{}{unit}", self.0 / size),
            None => write!(f, "{}ms", self.0),
        }
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        humantime::parse_duration(text.trim())
            .map(Self::from)
            .map_err(|_| "must be a duration with a unit, like 500ms, 5m or 2h".into())
    }
}

macro_rules! as_text {
    ($name:ty) => {
        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    };
}
as_text!(Timestamp);
as_text!(Span);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_read_back_as_written() {
        for text in ["0s", "500ms", "1500ms", "5s", "90s", "5m", "24h"] {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), text);
        }
        assert_eq!("5d".parse(), Ok(Span::hours(120)));
        assert!("5".parse::<Span>().is_err());
    }

    #[test]
    fn times_are_utc_with_milliseconds() {
        let time: Timestamp = "2021-12-07T17:08:15.5+01:00".parse().unwrap();
        assert_eq!(time.to_string(), "2021-12-07T16:08:15.500Z");
    }
}
