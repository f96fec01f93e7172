//! A replica's own thread: it connects to the primary, syncs, and hands the socket to a core, again and again.

use std::time::{Duration, Instant};

use super::download;
use super::wire::{Failure, Wire};
use crate::config::Endpoint;
use crate::engine::replication::{FailoverStage, LinkState, Upstream};
use crate::engine::{Engine, Mail};

const RETRY: Duration = Duration::from_secs(1);
/// Each full sync costs the primary a snapshot, so those that end badly come ever less often, down to this.
const RETRY_MAX: Duration = Duration::from_secs(32);
const POLL: Duration = Duration::from_millis(2);

/// Blocks for ever. While the server is a primary, it sleeps.
///
/// `apart` runs its argument on a thread that then ends. Cores can reuse the pages of the loaded data only once
/// the thread that allocated them is gone.
pub fn follow_primaries(engine: &Engine, apart: impl Fn(&mut (dyn FnMut() + Send))) -> ! {
    let replication = &engine.replication;
    let (mut penalty, mut last_generation) = (Duration::ZERO, 0);
    loop {
        let mut upstream = replication.upstream.lock();
        replication.upstream_changed.wait_while(&mut upstream, |_| !replication.is_replica());
        let (generation, Some(primary)) = (upstream.generation, engine.config().replicaof.clone()) else {
            continue;
        };
        drop(upstream);
        if std::mem::replace(&mut last_generation, generation) != generation {
            penalty = Duration::ZERO;
        }
        let started = Instant::now();
        let mut outcome = Err(Failure::Link("cannot start a thread".into()));
        apart(&mut || outcome = connect(engine, &primary, generation));

        let mut upstream = replication.upstream.lock();
        replication.upstream_changed.wait_while(&mut upstream, |upstream| upstream.is_on_core);
        if upstream.generation != generation {
            continue;
        }
        let is_wasted =
            matches!(outcome, Err(Failure::Data(_))) || (outcome.is_ok() && upstream.error.is_some());
        if outcome.is_ok() && started.elapsed() > RETRY_MAX {
            penalty = Duration::ZERO;
        }
        let mut pause = if outcome.is_ok() { (RETRY / 10).saturating_sub(started.elapsed()) } else { RETRY };
        if is_wasted {
            penalty = (2 * penalty).clamp(RETRY, RETRY_MAX);
            pause = penalty;
        }
        if let Err(Failure::Link(reason) | Failure::Data(reason)) = outcome {
            if upstream.error.as_ref() != Some(&reason) {
                tracing::warn!("Cannot sync with the primary {primary}: {reason}");
            }
            upstream.error = Some(reason);
            replication.set_link_state(&mut upstream, LinkState::Down, engine.clock.moment());
            end_failover(engine, &mut upstream, FailoverStage::Failed);
        }
        replication.upstream_changed.wait_while_for(&mut upstream, |it| it.generation == generation, pause);
    }
}

fn end_failover(engine: &Engine, upstream: &mut Upstream, outcome: FailoverStage) {
    if let Some(failover) = upstream.failover.as_mut().filter(|it| it.stage == FailoverStage::InProgress) {
        failover.stage = outcome;
        engine.poke_all();
    }
}

/// Succeeds when a core has been given the stream.
fn connect(engine: &Engine, primary: &Endpoint, generation: u64) -> Result<(), Failure> {
    let replication = &engine.replication;
    // A former primary's last writes may still be on their way to the stream.
    while engine.saving.is_loading() || replication.feed.lock().merged() < replication.issued() {
        std::thread::sleep(POLL);
    }
    let mut wire = Wire::connect(engine, primary, generation)?;
    wire.enter(LinkState::Connecting)?;
    introduce(&mut wire)?;

    let takes_over = wire.update(|upstream| upstream.failover.is_some())?;
    let position = {
        let feed = replication.feed.lock();
        feed.is_active().then(|| (feed.id.clone(), (feed.offset() + 1).to_string()))
    };
    let (id, next_byte) = position.as_ref().map_or(("?", "-1"), |(id, next_byte)| (id, next_byte));
    let answer = wire.ask(&["PSYNC", id, next_byte, "FAILOVER"][..3 + usize::from(takes_over)])?;
    if answer.starts_with('+') {
        wire.update(|upstream| end_failover(engine, upstream, FailoverStage::Accepted))?;
    }
    let is_id = |id: &str| id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
    match answer.split(' ').collect::<Vec<_>>()[..] {
        ["+FULLRESYNC", id, offset] if is_id(id) => {
            let offset = offset.parse::<i64>().ok().and_then(|offset| u64::try_from(offset).ok());
            let offset = offset.ok_or_else(|| refusal("PSYNC", &answer))?;
            tracing::info!("Starting a full sync from the primary {primary}");
            download::sync(&mut wire, id, offset)?;
        }
        ["+CONTINUE", ref renamed @ ..] if position.is_some() && renamed.iter().all(|id| is_id(id)) => {
            if let Some(new_id) = renamed.first().filter(|new_id| **new_id != id) {
                wire.update(|_| replication.feed.lock().branch(engine, (*new_id).into()))?;
            }
            tracing::info!("Resuming the stream of the primary {primary}");
        }
        _ => return Err(refusal("PSYNC", &answer)),
    }
    let stream = wire.into_stream()?;
    replication.upstream.lock().is_on_core = true;
    // The first core has the coordinator and the listeners to look after.
    engine.cores[engine.shard_count() - 1].mailbox.send(Mail::Follow(Box::new(stream)));
    Ok(())
}

fn refusal(command: &str, answer: &str) -> Failure {
    Failure::Link(format!("it answered {command} with {answer}"))
}

fn introduce(wire: &mut Wire<'_>) -> Result<(), Failure> {
    let (config, answer) = (wire.engine.config(), wire.ask(&["PING"])?);
    if !["+", "-NOAUTH", "-NOPERM"].iter().any(|start| answer.starts_with(start)) {
        return Err(refusal("PING", &answer));
    }
    if let Some(password) = config.masterauth.as_deref() {
        let words: Vec<_> =
            ["AUTH"].into_iter().chain(config.masteruser.as_deref()).chain([password]).collect();
        let answer = wire.ask(&words)?;
        if !answer.starts_with('+') {
            // A primary that does not know the command repeats its arguments.
            return Err(refusal("AUTH", answer.split(", with args").next().unwrap_or_default()));
        }
    }
    let own_port = if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port = if config.replica_announce_port == 0 { own_port } else { config.replica_announce_port };
    // An old primary may not know these, and can serve all the same.
    wire.ask(&["REPLCONF", "listening-port", &port.to_string()])?;
    if let Some(host) = &config.replica_announce_ip {
        wire.ask(&["REPLCONF", "ip-address", host])?;
    }
    wire.ask(&["REPLCONF", "capa", "eof", "capa", "psync2"]).map(drop)
}
