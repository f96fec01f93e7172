//! Writes `tracing` events as the lines of a Redis log, so that existing log parsers keep working:
//! `4711:M 21 Dec 2026 09:15:02.123 * Ready to accept connections`. Times are in UTC.
//!
//! `error!` and `warn!` are Redis's `warning`, `info!` is `notice`, `debug!` is `verbose` and `trace!` is `debug`.

use std::fmt::{self, Write as _};
use std::fs::{File, OpenOptions};
use std::io::{self, Write as _};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tracing::field::Field;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber, span};

use super::Failure;
use crate::config::{Config, LogLevel, logging};

pub(super) fn install(config: &Config) -> Result<(), Failure> {
    let file = config.logfile.as_ref().map(|path| config.dir.join(path));
    if let Some(path) = &file {
        open(path).map_err(|error| format!("cannot open the log file {}: {error}", path.display()))?;
    }
    logging::follow(config);
    Ok(tracing::subscriber::set_global_default(Log { file })?)
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

struct Log {
    /// Opened anew for each line, so that log rotation needs no signal.
    file: Option<PathBuf>,
}

fn severity(metadata: &Metadata<'_>) -> (LogLevel, char) {
    match *metadata.level() {
        Level::ERROR | Level::WARN => (LogLevel::Warning, '#'),
        Level::INFO => (LogLevel::Notice, '*'),
        Level::DEBUG => (LogLevel::Verbose, '-'),
        Level::TRACE => (LogLevel::Debug, '.'),
    }
}

impl Subscriber for Log {
    /// `CONFIG SET loglevel` may change the answer of `enabled`, so it must not be cached.
    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        Interest::sometimes()
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && logging::is_logged(severity(metadata).0)
    }

    fn event(&self, event: &Event<'_>) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (role, mark) = (logging::role_letter(), severity(event.metadata()).1);
        let mut line = format!("{}:{role} {} {mark}", std::process::id(), timestamp(now));
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(line, " {value:?}"),
                name => write!(line, " {name}={value:?}"),
            };
        });
        line.push('\n');
        // A log that cannot be written must not stop the server, and there is nowhere else to say so.
        let _ = match &self.file {
            Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }

    // Spans are never enabled, so none of these is called.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

fn timestamp(since_epoch: Duration) -> String {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    // Such as `2026-12-21T09:15:02.123Z`.
    let text = humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + since_epoch).to_string();
    let month = text[5..7].parse().map_or("", |month: usize| MONTHS[month - 1]);
    format!("{} {month} {} {}", &text[8..10], &text[..4], &text[11..23])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_follow_the_calendar() {
        assert_eq!(timestamp(Duration::ZERO), "01 Jan 1970 00:00:00.000");
        assert_eq!(timestamp(Duration::from_millis(1_709_251_199_999)), "29 Feb 2024 23:59:59.999");
        assert_eq!(timestamp(Duration::from_secs(4_107_542_400)), "01 Mar 2100 00:00:00.000");
    }
}
