//! Whether the server is a primary or a replica.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};

use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    /// A replica whose link is not up, and that may be missing writes.
    StaleReplica,
    Replica,
}

/// The first two happen only under all the latches.
pub enum RoleEvent {
    Promoted,
    GivenPrimary,
    LinkIsUp,
    LinkIsDown,
}

pub struct RoleStatus {
    role: AtomicU8,
    changes: AtomicU64,
}

impl RoleStatus {
    pub(super) fn new(config: &Config) -> Self {
        let role = if config.replicaof.is_some() { Role::StaleReplica } else { Role::Primary };
        Self { role: AtomicU8::new(role as u8), changes: 0.into() }
    }

    #[inline]
    pub fn get(&self) -> Role {
        match self.role.load(Acquire) {
            0 => Role::Primary,
            1 => Role::StaleReplica,
            _ => Role::Replica,
        }
    }

    /// How often it has been given another primary, or none. Each time voids whatever was under way for the last.
    pub fn changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    /// Calls must not overlap: the lock on the link to the primary sees to that.
    pub fn note(&self, event: RoleEvent) {
        self.changes
            .fetch_add(matches!(event, RoleEvent::Promoted | RoleEvent::GivenPrimary).into(), Release);
        let next = match (self.get(), event) {
            (_, RoleEvent::Promoted) | (Role::Primary, RoleEvent::LinkIsUp | RoleEvent::LinkIsDown) => {
                Role::Primary
            }
            (_, RoleEvent::GivenPrimary | RoleEvent::LinkIsDown) => Role::StaleReplica,
            (_, RoleEvent::LinkIsUp) => Role::Replica,
        };
        self.role.store(next as u8, Release);
    }
}
