//! The settings that the process's log follows. Any thread logs, with no [`Config`] at hand.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use super::{Config, LogLevel};

static THRESHOLD: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static IS_REPLICA: AtomicBool = AtomicBool::new(false);

pub fn follow(config: &Config) {
    THRESHOLD.store(config.loglevel as u8, Relaxed);
    IS_REPLICA.store(config.replicaof.is_some(), Relaxed);
}

pub fn is_logged(level: LogLevel) -> bool {
    level as u8 >= THRESHOLD.load(Relaxed)
}

/// As in Redis: `S` on a replica, and otherwise `M`.
pub fn role_letter() -> char {
    if IS_REPLICA.load(Relaxed) { 'S' } else { 'M' }
}
