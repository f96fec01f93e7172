//! Whether the log protects writes, which is more than `appendonly` being set: it also needs a durable base.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};

use parking_lot::Mutex;

use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogState {
    Off,
    /// It is wanted, and its base is yet to be written. Under `appendfsync always`, writes wait for that.
    Starting,
    /// Its files hold every acknowledged write.
    On,
    /// It is wanted, and the last attempt to write its base has failed. Writes are refused until one succeeds.
    Failed,
}

pub enum LogEvent {
    SwitchedOn,
    SwitchedOff,
    /// The data has been replaced, or is about to be, in a way that the log does not record.
    Outdated,
    BaseIsDurable,
    BaseFailed(String),
}

#[derive(Default)]
pub struct LogStatus {
    state: AtomicU8,
    /// Why it is `Failed`. The lock also puts transitions in order.
    failure: Mutex<String>,
    /// The errors of the cores that cannot write their segments, each with whether only a rewrite can end it.
    faults: Mutex<BTreeMap<usize, (String, bool)>>,
    is_faulty: AtomicBool,
}

impl LogStatus {
    pub(super) fn new(config: &Config) -> Self {
        let state = if config.appendonly { LogState::Starting } else { LogState::Off };
        Self { state: AtomicU8::new(state as u8), ..Self::default() }
    }

    #[inline]
    pub fn get(&self) -> LogState {
        match self.state.load(Acquire) {
            0 => LogState::Off,
            1 => LogState::Starting,
            2 => LogState::On,
            _ => LogState::Failed,
        }
    }

    pub fn is_on(&self) -> bool {
        self.get() == LogState::On
    }

    /// Whether it is wanted but does not yet protect anything.
    pub fn lacks_base(&self) -> bool {
        matches!(self.get(), LogState::Starting | LogState::Failed)
    }

    #[inline]
    pub fn is_faulty(&self) -> bool {
        self.is_faulty.load(Acquire)
    }

    pub fn needs_rewrite(&self) -> bool {
        self.faults.lock().values().any(|(_, needs_rewrite)| *needs_rewrite)
    }

    pub fn set_fault(&self, core: usize, fault: Option<(String, bool)>) {
        let mut faults = self.faults.lock();
        faults.remove(&core);
        faults.extend(fault.map(|fault| (core, fault)));
        self.is_faulty.store(!faults.is_empty(), Release);
    }

    /// Why the log cannot keep a write now.
    #[inline]
    pub fn refusal(&self) -> Option<String> {
        let fault = self.is_faulty().then(|| Some(self.faults.lock().values().next()?.0.clone())).flatten();
        fault.or_else(|| (self.get() == LogState::Failed).then(|| self.failure.lock().clone()))
    }

    pub fn note(&self, event: LogEvent) {
        use LogState::{Failed, Off, On, Starting};
        let mut failure = self.failure.lock();
        let next = match (self.get(), event) {
            (_, LogEvent::SwitchedOff) => Off,
            (Off, LogEvent::SwitchedOn) | (On, LogEvent::Outdated) => Starting,
            (Starting, LogEvent::BaseIsDurable) => On,
            (Failed, LogEvent::BaseIsDurable) => {
                tracing::warn!("The log has a base again, so writes are accepted");
                On
            }
            (before @ (Starting | Failed), LogEvent::BaseFailed(reason)) => {
                if before == Starting {
                    tracing::warn!(
                        "Writes are refused until the log has a base, which is tried again every second"
                    );
                }
                *failure = reason;
                Failed
            }
            // A failed rewrite of a log that is on leaves its old files whole.
            (unchanged, _) => unchanged,
        };
        self.state.store(next as u8, Release);
    }
}
