//! The conditions of the whole server, and the refusals that follow from them.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::busy::Busy;
use super::log::LogStatus;
use super::pause::Pause;
use super::role::{Role, RoleStatus};
use super::transit::KeysInTransit;
use crate::config::Config;
use crate::request::{CommandError, Outcome};

pub const PRIMARY_IS_DOWN: &str =
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";

pub struct Status {
    pub role: RoleStatus,
    pub log: LogStatus,
    pub pause: Pause,
    pub busy: Busy,
    pub in_transit: KeysInTransit,
    /// At start-up, and during a full sync. A server loads in either role.
    is_loading: AtomicBool,
    /// Nobody was told that the last save failed.
    pub save_has_failed: AtomicBool,
    /// Replicas that are online and within `min-replicas-max-lag`.
    pub good_replicas: AtomicUsize,
    pub expires_actively: AtomicBool,
}

impl Status {
    pub fn new(config: &Config) -> Self {
        let (pause, busy, in_transit, save_has_failed, good_replicas) = Default::default();
        let (role, log) = (RoleStatus::new(config), LogStatus::new(config));
        Self {
            role,
            log,
            pause,
            busy,
            in_transit,
            is_loading: true.into(),
            save_has_failed,
            good_replicas,
            expires_actively: true.into(),
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.role.get() != Role::Primary
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.is_loading.load(Acquire)
    }

    pub fn set_loading(&self, is_loading: bool) {
        self.is_loading.store(is_loading, Release);
    }

    /// Whether a client's write may run, and so be acknowledged.
    #[inline]
    pub fn check_write(&self, config: &Config) -> Outcome {
        self.check_disk(config).and_then(|()| self.check_role(config))
    }

    #[inline]
    pub fn refuses_stale_reads(&self, config: &Config) -> bool {
        !config.replica_serve_stale_data && self.role.get() == Role::StaleReplica
    }

    /// Refuses a write that could not be kept.
    #[inline]
    pub fn check_disk(&self, config: &Config) -> Outcome {
        if let Some(fault) = self.log.refusal() {
            return Err(CommandError::line(format!("MISCONF Errors writing to the AOF file: {fault}")));
        }
        if self.save_has_failed.load(Acquire) && config.stop_writes_on_bgsave_error && !config.save.is_empty()
        {
            return Err(CommandError::line(
                "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. \
             Writes are refused until a snapshot succeeds (stop-writes-on-bgsave-error). The log has the cause.",
            ));
        }
        Ok(())
    }

    /// Refuses a write on a replica, or on a primary with too few.
    #[inline]
    fn check_role(&self, config: &Config) -> Outcome {
        if self.is_replica() {
            if config.replica_read_only {
                return Err(CommandError::line("READONLY You can't write against a read only replica."));
            }
        } else if config.min_replicas_to_write > 0
            && config.min_replicas_max_lag > 0
            && self.good_replicas.load(Relaxed) < config.min_replicas_to_write
        {
            return Err(CommandError::line("NOREPLICAS Not enough good replicas to write."));
        }
        Ok(())
    }
}
