//! Values of several words, such as `save 3600 1`, each with its text form.

use std::fmt;

use super::kinds::{Kind, byte_count};

pub(super) struct Percentiles;

impl Kind<Vec<f64>> for Percentiles {
    fn parse(&self, text: &str, _: &Vec<f64>) -> Result<Vec<f64>, String> {
        let percentile = |word: &str| word.parse().ok().filter(|value| (0.0..=100.0).contains(value));
        let all: Option<_> = text.split_ascii_whitespace().map(percentile).collect();
        all.ok_or_else(|| "percentiles must be numbers from 0 to 100".to_owned())
    }

    fn show(&self, value: &Vec<f64>) -> String {
        value.iter().map(f64::to_string).collect::<Vec<_>>().join(" ")
    }

    fn hint(&self) -> String {
        "percentile ...".to_owned()
    }
}

/// Save a snapshot once `seconds` have passed and at least `changes` writes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

pub(super) struct SavePoints;

impl Kind<Vec<SavePoint>> for SavePoints {
    fn parse(&self, text: &str, _: &Vec<SavePoint>) -> Result<Vec<SavePoint>, String> {
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let point = |pair: &[&str]| {
            let seconds = pair.first()?.parse().ok().filter(|&seconds| seconds > 0)?;
            Some(SavePoint { seconds, changes: pair.get(1)?.parse().ok()? })
        };
        words.chunks(2).map(point).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".to_owned())
    }

    fn show(&self, value: &Vec<SavePoint>) -> String {
        value.iter().map(|point| format!("{} {}", point.seconds, point.changes)).collect::<Vec<_>>().join(" ")
    }

    fn hint(&self) -> String {
        "seconds changes ...".to_owned()
    }
}

/// One address of `bind`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// As it was written: an IP address, a host name, `*` or `::*`.
    pub host: String,
    /// Written with a leading `-`: start-up goes on if the machine lacks this address.
    pub optional: bool,
}

impl BindAddress {
    /// The host in a form that a resolver takes, with the wildcards spelled out.
    pub fn resolvable_host(&self) -> &str {
        match self.host.as_str() {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

pub(super) struct BindAddresses;

impl Kind<Vec<BindAddress>> for BindAddresses {
    fn parse(&self, text: &str, _: &Vec<BindAddress>) -> Result<Vec<BindAddress>, String> {
        let address = |word: &str| BindAddress {
            host: word.strip_prefix('-').unwrap_or(word).to_owned(),
            optional: word.starts_with('-'),
        };
        Ok(text.split_ascii_whitespace().map(address).collect())
    }

    fn show(&self, value: &Vec<BindAddress>) -> String {
        value.iter().map(BindAddress::to_string).collect::<Vec<_>>().join(" ")
    }

    fn hint(&self) -> String {
        "address ...".to_owned()
    }
}

/// Where another server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// Whether the text could be a host's name or address.
    pub fn is_host(text: &str) -> bool {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".:-_%".contains(&byte);
        (1..256).contains(&text.len()) && text.bytes().all(is_allowed)
    }

    pub fn is(&self, other: &Self) -> bool {
        self.host.eq_ignore_ascii_case(&other.host) && self.port == other.port
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

pub(super) struct HostAndPort;

impl Kind<Option<Endpoint>> for HostAndPort {
    fn parse(&self, text: &str, _: &Option<Endpoint>) -> Result<Option<Endpoint>, String> {
        match text.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => Ok(None),
            [host, port] if Endpoint::is_host(host) => {
                Ok(Some(Endpoint { host: host.into(), port: port.parse().or(Err("Invalid master port"))? }))
            }
            _ => Err("argument must be a host and a port".into()),
        }
    }

    fn show(&self, value: &Option<Endpoint>) -> String {
        value.as_ref().map_or_else(String::new, |Endpoint { host, port }| format!("{host} {port}"))
    }

    fn hint(&self) -> String {
        "host port".to_owned()
    }
}

/// When a client that does not read its replies is disconnected. A limit of 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    /// Bytes pending at which the client goes at once.
    pub hard: u64,
    /// Bytes pending at which the client goes after `soft_seconds`.
    pub soft: u64,
    pub soft_seconds: u64,
}

/// `client-output-buffer-limit`, by class of client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

pub(super) struct LimitsByClass;

impl Kind<OutputLimits> for LimitsByClass {
    fn parse(&self, text: &str, current: &OutputLimits) -> Result<OutputLimits, String> {
        let words: Vec<&str> = text.split_ascii_whitespace().collect();
        let (groups, []) = words.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".to_owned());
        };
        let mut limits = *current;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".to_owned()),
            };
            let (Some(hard), Some(soft), Ok(soft_seconds)) =
                (byte_count(hard), byte_count(soft), seconds.parse())
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration.".into()
                );
            };
            *limit = OutputLimit { hard, soft, soft_seconds };
        }
        Ok(limits)
    }

    fn show(&self, value: &OutputLimits) -> String {
        [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)]
            .map(|(class, limit)| format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_seconds))
            .join(" ")
    }

    fn hint(&self) -> String {
        "class hard soft seconds ...".to_owned()
    }
}
