//! Whether a script has held every shard for so long that other clients are told, rather than kept waiting.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::request::CommandError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BusyWith {
    Script = 1,
    Function = 2,
}

impl BusyWith {
    pub fn refusal(self) -> CommandError {
        let family = if self == Self::Script { "SCRIPT" } else { "FUNCTION" };
        CommandError::line(format!(
            "BUSY Redis is busy running a script. You can only call {family} KILL or SHUTDOWN NOSAVE."
        ))
    }
}

#[derive(Default)]
pub struct Busy(AtomicU8);

impl Busy {
    pub fn begin(&self, work: BusyWith) {
        self.0.store(work as u8, Release);
    }

    pub fn end(&self) {
        self.0.store(0, Release);
    }

    #[inline]
    pub fn current(&self) -> Option<BusyWith> {
        let code = self.0.load(Acquire);
        [BusyWith::Script, BusyWith::Function].into_iter().find(|work| *work as u8 == code)
    }
}
