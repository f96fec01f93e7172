//! All I/O and time: threads, sockets, files and signals.
//!
//! The process has a thread for each core, one that loads the data at start-up, one that waits for signals,
//! and the main thread, which waits for the end.

mod executor;
pub mod files;
mod host;
mod purger;
mod ring;
mod sockets;

use std::sync::Arc;
use std::thread;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use socket2::Socket;

use crate::config::{Config, IoBackend, SHARDS_MAX};
use crate::engine::saving::{COORDINATING_CORE, Shutdown};
use crate::engine::{Clock, Engine};
use crate::server::{self, Handover, Io, Worker};
use files::RealFiles;
use host::Doorbell;
use ring::Ring;

/// Scripts and nested values recurse.
const STACK_BYTES: usize = 16 << 20;

/// Why the server could not start, or had to stop: one line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

trait Backend: Io {
    /// Whether a poll would do anything. It makes no system call.
    fn has_events(&mut self) -> bool;
}

/// Serves until a shutdown. The caller must then end the process, which ends the threads.
pub fn serve(config: Config) -> Result<(), StartError> {
    let unix_socket = config.unixsocket.clone();
    let engine = start(config).map_err(StartError)?;
    let ending = engine.saving.wait_for_end();
    if let Some(Err(error)) = unix_socket.map(std::fs::remove_file) {
        tracing::warn!("Cannot remove the Unix socket: {error}");
    }
    ending.map_err(StartError)
}

fn start(mut config: Config) -> Result<Arc<Engine>, String> {
    if config.io_backend == IoBackend::Epoll {
        return Err("io-backend epoll is not available in this build".into());
    }
    if config.shards == 0 {
        // This counts the affinity mask and the cgroup's quota.
        config.shards = thread::available_parallelism().map_or(1, usize::from).min(SHARDS_MAX);
    }
    fit_descriptors(&mut config);
    host::ignore_file_size_signal();
    let listeners = sockets::listen(&config)?;
    let engine =
        server::new_engine(config, Clock::system(), Arc::new(RealFiles::default()), fastrand::u64(..));
    claim_files(&engine)?;
    let handover = Handover::default();
    watch_signals(&engine).map_err(|error| format!("cannot watch for signals: {error}"))?;
    start_cores(&engine, listeners, &handover)?;
    spawn("purger", purger::run).map_err(|error| format!("cannot start a thread: {error}"))?;
    let loading = engine.clone();
    spawn("loader", move || match server::load::recover(&loading) {
        Ok(recovered) => loading.schedule(|_| *handover.lock() = Some(recovered)),
        Err(error) => loading.saving.end(Err(error.to_string())),
    })
    .map_err(|error| format!("cannot start a thread: {error}"))?;
    Ok(engine)
}

/// A server that was killed a moment ago may still hold its claim, while its last disk operations end.
fn claim_files(engine: &Engine) -> Result<(), String> {
    let config = engine.config();
    for _ in 0..50 {
        if engine.claim_files(&config).is_ok() {
            break;
        }
        thread::sleep(std::time::Duration::from_millis(10));
    }
    engine.claim_files(&config)
}

fn fit_descriptors(config: &mut Config) {
    let reserved = 32 + 16 * config.shards;
    let limit = host::raise_descriptor_limit((config.maxclients + reserved) as u64) as usize;
    if limit < config.maxclients + reserved {
        config.maxclients = limit.saturating_sub(reserved).max(1);
        tracing::warn!(
            "maxclients is lowered to {}, since only {limit} files may be open",
            config.maxclients
        );
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(work).map(drop)
}

fn watch_signals(engine: &Arc<Engine>) -> std::io::Result<()> {
    let (mut signals, engine) = (Signals::new([SIGTERM, SIGINT])?, engine.clone());
    spawn("signals", move || signals.forever().for_each(|_| engine.request_shutdown(Shutdown::default())))
}

/// Returns once every core has its ring.
fn start_cores(engine: &Arc<Engine>, mut listeners: Vec<Socket>, handover: &Handover) -> Result<(), String> {
    let (cpus, (report, reports)) = (host::allowed_cpus(), std::sync::mpsc::channel());
    // With CPUs to spare, pinning would crowd every server on the machine onto the first ones.
    let pins = cpus.len() <= engine.shard_count();
    for index in 0..engine.shard_count() {
        let doorbell = Arc::new(Doorbell::new().map_err(|error| format!("cannot make an eventfd: {error}"))?);
        let ringer = doorbell.clone();
        engine.cores[index].mailbox.set_waker(Box::new(move || ringer.ring()));
        let listeners = if index == COORDINATING_CORE { std::mem::take(&mut listeners) } else { Vec::new() };
        let cpu = cpus.iter().cycle().nth(index).copied().filter(|_| pins);
        let (engine, handover, report) = (engine.clone(), handover.clone(), report.clone());
        spawn(&format!("core-{index}"), move || {
            let outcome = executor::run(cpu, || {
                let parts = (Worker::new(engine, index, handover), Ring::new(listeners, doorbell)?);
                let _ = report.send(Ok(()));
                Ok(parts)
            });
            let _ = report.send(outcome);
        })
        .map_err(|error| format!("cannot start a thread: {error}"))?;
    }
    let outcome: std::io::Result<()> = reports.iter().take(engine.shard_count()).collect();
    outcome.map_err(|error| format!("cannot use io_uring, which needs Linux 6.0 or later: {error}"))
}
