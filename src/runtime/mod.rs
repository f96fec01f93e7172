//! All I/O and time: threads, sockets, files and signals.
//!
//! The process has a thread for each core, one that loads the data at start-up, one that waits for signals, and
//! the main thread, which waits for the end.

mod certificates;
mod connector;
mod core_io;
mod cores;
mod epoll;
mod executor;
pub mod files;
mod footprint;
mod handshakes;
mod host;
mod identity;
mod metrics;
pub mod probe;
mod ring;
mod sockets;
mod supervisor;
mod throttle;
mod tls;
mod trust;

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::client::Peer;
use crate::cluster::load_node_id;
use crate::command::acl::load_access;
use crate::config::{Config, SHARDS_MAX};
use crate::connection::{DiskUser, IoEvent, Received, Token};
use crate::durability::{self, Handover, HasDurability, Shutdown, recover, request_shutdown};
use crate::order::Engine;
use crate::persist::DiskOp;
use crate::resp::Outgoing;
use crate::time::Clock;
use crate::worker::new_engine;
use files::RealFiles;

pub use supervisor::is_supervised;

/// Scripts and nested values recurse.
const STACK_BYTES: usize = 16 << 20;

/// Together these bound the input of one turn.
const RECEIVE_BUFFERS: usize = 256;
const RECEIVE_BYTES: usize = 16 << 10;
/// Pieces that one call sends: about a socket's buffer of a long string's chunks.
const SEND_PIECES_MAX: usize = 64;

/// Why the server could not start, or had to stop: one line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

/// Sockets and files over one kernel interface. Each method means what the one of [`server::Io`] does.
trait Backend {
    fn poll(&mut self, wait: Duration, events: &mut VecDeque<IoEvent>);
    fn adopt(&mut self, token: Token, peer: &Peer, keepalive_seconds: u32);
    fn set_receiving(&mut self, token: Token, receiving: bool);
    fn recycle(&mut self, received: Received);
    fn send(&mut self, token: Token, outgoing: Outgoing);
    fn close(&mut self, token: Token);
    fn disk(&mut self, user: DiskUser, op: DiskOp);

    fn can_connect_with_tls(&self) -> bool {
        false
    }

    /// Whether a poll might do anything. It makes no system call.
    fn has_events(&mut self) -> bool;
}

/// Serves until a shutdown. The caller must then end the process, which ends the threads.
pub fn serve(config: Config) -> Result<(), StartError> {
    let unix_socket = config.unixsocket.clone();
    let engine = start(config).map_err(StartError)?;
    let ending = supervisor::attend(&engine);
    if let Some(Err(error)) = unix_socket.map(std::fs::remove_file) {
        tracing::warn!("Cannot remove the Unix socket: {error}");
    }
    ending.map_err(StartError)
}

fn start(mut config: Config) -> Result<Arc<Engine>, String> {
    host::ignore_fatal_signals();
    if config.shards == 0 {
        // This counts the affinity mask and the cgroup's quota.
        config.shards = thread::available_parallelism().map_or(1, usize::from).min(SHARDS_MAX);
    }
    fit_descriptors(&mut config);
    footprint::fit_pages(&config);
    let tls = certificates::settings(&config)?;
    let listeners = sockets::listen(&config)?;
    let engine = new_engine(config, Clock::system(), Arc::new(RealFiles::default()), fastrand::u64(..));

    load_access(&engine)?;
    claim_files(&engine)?;
    load_node_id(&engine)?;
    let handover = Handover::default();
    watch_signals(&engine).map_err(|error| format!("cannot watch for signals: {error}"))?;
    cores::start(&engine, listeners, tls, &handover)?;
    footprint::note_fixed_memory(&engine.config());
    if let Err(error) = crate::memory::keep_code_resident() {
        tracing::info!(
            "Not all code is locked in memory, which may add pauses: {error}. Try ulimit -l 16384"
        );
    }
    metrics::start(&engine)?;
    let purging = engine.clone();
    spawn_at_start("purger", move || footprint::watch(&purging))?;

    let loading = engine.clone();
    spawn_at_start("loader", move || match recover(&loading) {
        Ok(recovered) => {
            *handover.lock() = Some(recovered);
            loading.wake_all();
        }
        Err(error) => loading.durability().end(Err(error.to_string())),
    })?;
    Ok(engine)
}

/// A server that was killed a moment ago may still hold its claim, while its last disk operations end.
fn claim_files(engine: &Engine) -> Result<(), String> {
    let config = engine.config();
    for _ in 0..50 {
        if durability::claim_files(engine, &config).is_ok() {
            break;
        }
        thread::sleep(Duration::from_millis(10));
    }
    durability::claim_files(engine, &config)
}

fn fit_descriptors(config: &mut Config) {
    if let Err(capacity) = crate::usage::raise_limit_for_clients(config.maxclients, config.shards) {
        config.maxclients = capacity;
        tracing::warn!(
            "maxclients is lowered to {capacity}, since no more files may be open: raise ulimit -Hn"
        );
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(work).map(drop)
}

fn spawn_at_start(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    spawn(name, work).map_err(|error| format!("cannot start a thread: {error}"))
}

fn watch_signals(engine: &Arc<Engine>) -> std::io::Result<()> {
    let (mut signals, engine) = (Signals::new([SIGTERM, SIGINT])?, engine.clone());
    spawn("signals", move || signals.forever().for_each(|_| request_shutdown(&engine, Shutdown::default())))
}
