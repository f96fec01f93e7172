//! Warnings that peers can provoke, at a rate that cannot flood the log.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(10);
/// Each cause has its own allowance, so that a flood of one does not hide another.
const LINES_PER_CAUSE_MAX: u32 = 3;
const CAUSES_MAX: usize = 16;
const CAUSE_CHARACTERS_MAX: usize = 500;

static THROTTLE: Mutex<Throttle> = Mutex::new(Throttle::new());

/// Logs `what` and its cause, unless that cause has been logged often just now. The cause may hold a peer's text.
pub fn warn(what: std::fmt::Arguments<'_>, cause: &str) {
    let cause = printable(cause);
    let left_out = THROTTLE.lock().admit(&cause, Instant::now());
    match left_out {
        None => {}
        Some(0) => tracing::warn!("{what}: {cause}"),
        Some(count) => tracing::warn!("{what}: {cause} ({count} earlier failures were not logged)"),
    }
}

fn printable(text: &str) -> String {
    let escaped = |letter: char| match letter {
        ' '..='~' => letter.to_string(),
        _ => letter.escape_default().to_string(),
    };
    text.chars().take(CAUSE_CHARACTERS_MAX).map(escaped).collect()
}

struct Throttle {
    window_start: Option<Instant>,
    lines: BTreeMap<String, u32>,
    left_out: u64,
}

impl Throttle {
    const fn new() -> Self {
        Self { window_start: None, lines: BTreeMap::new(), left_out: 0 }
    }

    /// If the line may be logged, returns how many were not since the last.
    fn admit(&mut self, cause: &str, now: Instant) -> Option<u64> {
        if self.window_start.is_none_or(|start| now.duration_since(start) >= WINDOW) {
            self.window_start = Some(now);
            self.lines.clear();
        }
        let has_space = match self.lines.get(cause) {
            Some(&lines) => lines < LINES_PER_CAUSE_MAX,
            None => self.lines.len() < CAUSES_MAX,
        };
        if !has_space {
            self.left_out += 1;
            return None;
        }
        *self.lines.entry(cause.to_owned()).or_default() += 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_counted_and_hides_no_other_cause() {
        let (mut throttle, now) = (Throttle::new(), Instant::now());
        assert_eq!((0..100).filter_map(|_| throttle.admit("scan", now)).count(), 3);
        assert_eq!(throttle.admit("expired", now), Some(97));
        assert_eq!((0..100).filter_map(|n| throttle.admit(&n.to_string(), now)).count(), CAUSES_MAX - 2);
        assert_eq!(throttle.admit("scan", now + WINDOW), Some(86));
    }

    #[test]
    fn a_cause_stays_one_short_line_of_text() {
        assert_eq!(printable("a\r\n\x1b[2J\u{202e}"), r"a\r\n\u{1b}[2J\u{202e}");
        assert_eq!(printable(&"x".repeat(9000)).len(), CAUSE_CHARACTERS_MAX);
    }
}
