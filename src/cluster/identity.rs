//! The node's id, which `cluster-config-file` keeps across restarts. The file is Redis's, so either server reads it.
//!
//! ```text
//! <id> <address> <flags> <primary> <ping> <pong> <epoch> <link> <slots>...      a line for each node
//! vars currentEpoch 0 lastVoteEpoch 0
//! ```

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::node_id;
use crate::command::prelude::*;
use crate::config::{Config, system_reason};
use crate::order::Engine;
use crate::persist::{Disk, FileReader, block_on};

const ID_DIGITS: usize = 40;
/// Enough to reach the second node of any file that has one.
const READ_BYTES_MAX: usize = 1 << 20;

fn path_in(config: &Config) -> Option<PathBuf> {
    config.cluster_config_file.as_ref().map(|path| config.dir.join(path))
}

/// `None` if the text names no node.
fn parse(text: &str) -> Result<Option<&str>, &'static str> {
    let is_id = |word: &str| word.len() == ID_DIGITS && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let mut own_id = None;
    for line in text.lines() {
        match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [] | ["vars", ..] => {}
            [id, _, flags, ..] if is_id(id) => {
                // A member holds a part of the keys. To claim every slot would hide the rest from clients.
                if !flags.split(',').any(|flag| flag == "myself") || own_id.replace(id).is_some() {
                    return Err("it lists other nodes, and Holdfast has no cluster bus to join them. \
                                Remove it to serve this data as a cluster of one node");
                }
            }
            _ => return Err("it is not a list of cluster nodes"),
        }
    }
    Ok(own_id)
}

fn read(engine: &Engine, path: &Path) -> Result<Option<String>, String> {
    let text = FileReader::open(&*engine.files, path)
        .and_then(|mut file| Ok(String::from_utf8_lossy(file.peek(READ_BYTES_MAX)?).into_owned()));
    match text {
        Ok(text) => Ok(parse(&text)?.map(str::to_owned)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(system_reason(&error)),
    }
}

fn write(engine: &Engine, path: &Path, id: &str) -> io::Result<()> {
    let (disk, temporary) = (Disk::Blocking(engine.files.clone()), path.with_added_extension("tmp"));
    let text = super::topology::node_line(id, ":0@0") + "vars currentEpoch 0 lastVoteEpoch 0\n";
    block_on(disk.replace(path, &temporary, text.into()), || {})
}

fn read_or_create(engine: &Engine, path: &Path) -> Result<String, String> {
    if let Some(id) = read(engine, path)? {
        return Ok(id);
    }
    write(engine, path, &engine.identity.run_id).map_err(|error| system_reason(&error))?;
    Ok(engine.identity.run_id.clone())
}

/// In cluster mode, gives the engine its id before any client is served. A new node takes that of its first run.
pub fn load_node_id(engine: &Engine) -> Result<(), String> {
    let config = engine.config();
    if !config.cluster_enabled {
        return Ok(());
    }
    let id = match path_in(&config) {
        Some(path) => read_or_create(engine, &path)
            .map_err(|reason| format!("cannot use the cluster-config-file {}: {reason}", path.display()))?,
        None => engine.identity.run_id.clone(),
    };
    tracing::info!("Cluster mode: the only node, {id}, owns every slot");
    engine.identity.node_id.get_or_init(|| id);
    Ok(())
}

pub fn saveconfig(ctx: &mut Ctx<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let id = node_id(ctx)?.to_owned();
    let path = path_in(ctx.config()).ok_or(CommandError::Message("cluster-config-file is not set"))?;
    ctx.answer_later(out, move |engine| {
        write(engine, &path, &id).map_err(|error| {
            CommandError::formatted(format_args!(
                "error saving the cluster node config: {}",
                system_reason(&error)
            ))
        })
    })
}
