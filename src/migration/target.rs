//! `MIGRATE`'s conversation with its target. Each call has a connection of its own.

use crate::config::Endpoint;
use crate::connection::Outbound;
use crate::request::{CommandError, Outcome};

/// Replies are read after this much has been sent, which bounds the replies that the target must hold.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_KEYS_MAX: usize = 256;
/// A longer line is no reply to what was sent.
const REPLY_BYTES_MAX: usize = 4096;

/// What to send, and where.
pub struct Shipment {
    pub target: Endpoint,
    /// The longest that the target may go without taking or saying anything.
    pub timeout_millis: i64,
    /// `AUTH` and `SELECT`. No key is sent until they have worked, or it could land in the wrong database.
    pub opening: Vec<Vec<u8>>,
    /// Each key with its `RESTORE`.
    pub keys: Vec<(Box<[u8]>, Vec<u8>)>,
}

/// The keys that the target has acknowledged. There may be some even after a failure.
pub struct Arrivals {
    pub keys: Vec<Box<[u8]>>,
    pub verdict: Outcome,
}

/// The other server.
struct Target {
    connection: Outbound,
    timeout_millis: i64,
    input: Vec<u8>,
    /// The first error that it replied with.
    refusal: Option<CommandError>,
    arrived: Vec<Box<[u8]>>,
}

fn link_failure(activity: &str) -> CommandError {
    CommandError::line(format!("IOERR error or timeout {activity}"))
}

impl Target {
    async fn send(&self, bytes: &[u8]) -> Outcome {
        let sent = self.connection.send(bytes, self.timeout_millis).await;
        sent.map_err(|_| link_failure("writing to target instance"))
    }

    /// Whether the next reply is `+OK`. Nothing else, from whatever listens there, may cost a key.
    async fn acknowledges(&mut self) -> Result<bool, CommandError> {
        let unreadable = || link_failure("reading to target instance");
        let end = loop {
            match memchr::memchr(b'\n', &self.input[..self.input.len().min(REPLY_BYTES_MAX)]) {
                Some(end) => break end,
                None if self.input.len() >= REPLY_BYTES_MAX => return Err(unreadable()),
                None => {}
            }
            let received = self.connection.receive(&mut self.input, self.timeout_millis).await;
            received.map_err(|_| unreadable())?;
        };
        match self.input.drain(..=end).as_slice().strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(true),
            Some([b'-', error @ ..]) => {
                let quoted = || CommandError::quoting(&[b"Target instance replied with error: ", error]);
                self.refusal.get_or_insert_with(quoted);
                Ok(false)
            }
            _ => Err(unreadable()),
        }
    }

    async fn take(&mut self, Shipment { opening, keys, .. }: Shipment) -> Outcome {
        let connected = self.connection.connected(self.timeout_millis).await;
        connected.map_err(|_| link_failure("connecting to the client"))?;
        self.send(&opening.concat()).await?;
        for _ in &opening {
            if !self.acknowledges().await? {
                return self.refusal.take().map_or(Ok(()), Err);
            }
        }
        let (mut batch, mut in_flight, count) = (Vec::new(), Vec::new(), keys.len());
        for (number, (key, restore)) in (1..).zip(keys) {
            if batch.is_empty() {
                batch = restore
            } else {
                batch.extend(restore)
            }
            in_flight.push(key);
            if number == count || in_flight.len() == BATCH_KEYS_MAX || batch.len() >= BATCH_BYTES {
                self.send(&std::mem::take(&mut batch)).await?;
                for key in in_flight.drain(..) {
                    let has_arrived = self.acknowledges().await?;
                    self.arrived.extend(has_arrived.then_some(key));
                }
            }
        }
        self.refusal.take().map_or(Ok(()), Err)
    }
}

pub async fn ship(connection: Outbound, shipment: Shipment) -> Arrivals {
    let timeout_millis = shipment.timeout_millis;
    let mut target =
        Target { connection, timeout_millis, input: Vec::new(), refusal: None, arrived: Vec::new() };
    let verdict = target.take(shipment).await;
    Arrivals { keys: target.arrived, verdict }
}
