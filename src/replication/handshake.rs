//! One attempt to reach the primary's stream: connect, introduce this server, and resume or sync in full.

use super::download::Workspace;
use super::state::{FailoverStage, HasReplication, LinkState};
use super::wire::{Failure, Wire};
use crate::client::Peer;
use crate::config::Endpoint;

/// A connect gets less than `repl-timeout`, and is simply tried again.
const CONNECT_TIMEOUT_MS: i64 = 3000;

/// A connection on which the primary's stream is about to flow.
pub struct Stream {
    pub peer: Peer,
    pub unread: Vec<u8>,
}

pub async fn reach_stream(
    mut wire: Wire,
    primary: Endpoint,
    workspace: Workspace,
) -> Result<Stream, Failure> {
    let connected = wire.connection.connected(CONNECT_TIMEOUT_MS).await;
    let peer = connected.map_err(|error| Failure::Link(crate::config::system_reason(&error)))?;
    wire.enter(LinkState::Connecting)?;
    introduce(&mut wire).await?;
    synchronize(&mut wire, &primary, &workspace).await?;
    wire.connection.flushed(wire.timeout_millis()).await?;
    wire.input.extend(wire.connection.take_rest()?);
    Ok(Stream { peer, unread: wire.input })
}

async fn synchronize(wire: &mut Wire, primary: &Endpoint, workspace: &Workspace) -> Result<(), Failure> {
    let engine = wire.engine.clone();
    let takes_over = wire.update(|upstream| upstream.failover.is_some())?;
    let position = {
        let feed = engine.replication().feed.lock();
        feed.is_active().then(|| (feed.id.clone(), (feed.offset() + 1).to_string()))
    };
    let (id, next_byte) = position.as_ref().map_or(("?", "-1"), |(id, next_byte)| (id, next_byte));
    let answer = wire.ask(&["PSYNC", id, next_byte, "FAILOVER"][..3 + usize::from(takes_over)]).await?;
    if answer.starts_with('+') {
        wire.update(|upstream| upstream.end_failover(&engine, FailoverStage::Accepted))?;
    }
    let is_id = |id: &str| id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_alphanumeric());
    match answer.split(' ').collect::<Vec<_>>()[..] {
        ["+FULLRESYNC", id, offset] if is_id(id) => {
            let offset = offset.parse::<i64>().ok().and_then(|offset| u64::try_from(offset).ok());
            let offset = offset.ok_or_else(|| refusal("PSYNC", &answer))?;
            tracing::info!("Starting a full sync from the primary {primary}");
            super::download::sync(wire, workspace, id, offset).await
        }
        ["+CONTINUE", ref renamed @ ..] if position.is_some() && renamed.iter().all(|id| is_id(id)) => {
            if let Some(new_id) = renamed.first().filter(|new_id| **new_id != id) {
                wire.update(|_| engine.replication().feed.lock().branch((*new_id).into()))?;
            }
            tracing::info!("Resuming the stream of the primary {primary}");
            Ok(())
        }
        _ => Err(refusal("PSYNC", &answer)),
    }
}

fn refusal(command: &str, answer: &str) -> Failure {
    Failure::Link(format!("it answered {command} with {answer}"))
}

async fn introduce(wire: &mut Wire) -> Result<(), Failure> {
    let (config, answer) = (wire.engine.config(), wire.ask(&["PING"]).await?);
    if !["+", "-NOAUTH", "-NOPERM"].iter().any(|start| answer.starts_with(start)) {
        return Err(refusal("PING", &answer));
    }
    if let Some(password) = config.masterauth.as_deref() {
        let words: Vec<_> =
            ["AUTH"].into_iter().chain(config.masteruser.as_deref()).chain([password]).collect();
        let answer = wire.ask(&words).await?;
        if !answer.starts_with('+') {
            // A primary that does not know the command repeats its arguments.
            return Err(refusal("AUTH", answer.split(", with args").next().unwrap_or_default()));
        }
    }
    let own_port = if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
    let port = if config.replica_announce_port == 0 { own_port } else { config.replica_announce_port };
    // An old primary may not know these, and can serve all the same.
    wire.ask(&["REPLCONF", "listening-port", &port.to_string()]).await?;
    if let Some(host) = &config.replica_announce_ip {
        wire.ask(&["REPLCONF", "ip-address", host]).await?;
    }
    wire.ask(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await.map(drop)
}
