//! A replica's full sync. The old data goes only once the new has all arrived and has been read through, and
//! the files keep it until they can hold all the new.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::mpsc;

use super::state::{HasReplication, LinkState};
use super::wire::{Failure, Wire};
use crate::durability::{HasDurability, Loader, Replay, Resync, check_database, clear, has_data, schedule};
use crate::order::{BlockingJob, Engine};
use crate::persist::rdb::Record;
use crate::persist::snapshot::STREAM_DB_FIELD;
use crate::persist::{Disk, FileId, Item, LoadError, OpenMode, Origin, scratch};

/// A snapshot of unknown length ends with this many bytes, which the primary names first.
const MARK_BYTES: usize = 40;

/// What the core does for a sync besides the network.
pub struct Workspace {
    pub disk: Disk,
    /// Where the sync leaves work for a helper thread.
    pub job: Rc<RefCell<Option<BlockingJob>>>,
}

impl Workspace {
    async fn offload<T: Send + 'static>(
        &self,
        wire: &mut Wire,
        work: impl FnOnce(&Engine) -> T + Send + 'static,
    ) -> T {
        let (sender, outcome) = mpsc::channel();
        *self.job.borrow_mut() = Some(Box::new(move |engine| {
            _ = sender.send(work(engine));
            engine.wake_all();
        }));
        wire.keep_alive_until(|_| outcome.try_recv().ok()).await
    }
}

pub async fn sync(wire: &mut Wire, workspace: &Workspace, id: &str, offset: u64) -> Result<(), Failure> {
    let (engine, disk) = (wire.engine.clone(), &workspace.disk);
    wire.update(|upstream| upstream.transfer = (0, None))?;
    wire.enter(LinkState::Syncing)?;
    let path = scratch::path(&*engine.files, &engine.config().dir, &engine.identity.run_id, "in")
        .map_err(unstorable)?;
    let file = disk.open(&path, OpenMode::Create).await.map_err(unstorable)?;
    let mut outcome = receive(wire, disk, file).await;
    disk.close(file).await;
    if outcome.is_ok() {
        outcome = install(wire, workspace, path.clone(), (id.into(), offset)).await;
    }
    disk.remove(&path).await;
    outcome
}

fn unusable(error: LoadError) -> Failure {
    Failure::Data(format!("its snapshot is unusable: {error}"))
}

fn unstorable(error: std::io::Error) -> Failure {
    Failure::Data(format!("cannot store its snapshot: {error}"))
}

async fn receive(wire: &mut Wire, disk: &Disk, file: FileId) -> Result<(), Failure> {
    let header = wire.line().await?;
    let mark = header.strip_prefix("$EOF:").map(str::as_bytes).filter(|mark| mark.len() == MARK_BYTES);
    let len = header.strip_prefix('$').and_then(|digits| digits.parse::<u64>().ok());
    if mark.is_none() && len.is_none() {
        return Err(Failure::Link(format!("it sent {header} in place of a snapshot")));
    }
    let mut stored = 0;
    loop {
        let at_hand = wire.input.len();
        // How much of the input is snapshot, and how much is used up if the snapshot ends there.
        let (count, end) = match (len, mark.and_then(|mark| memchr::memmem::find(&wire.input, mark))) {
            (Some(len), _) => {
                let count = (len - stored).min(at_hand as u64);
                (count as usize, (stored + count == len).then_some(count as usize))
            }
            (None, Some(found)) => (found, Some(found + MARK_BYTES)),
            (None, None) => (at_hand.saturating_sub(MARK_BYTES), None),
        };
        let rest = wire.input.split_off(end.unwrap_or(count));
        let mut piece = std::mem::replace(&mut wire.input, rest);
        piece.truncate(count);
        disk.write_all(file, stored, piece).await.map_err(unstorable)?;
        stored += count as u64;
        wire.update(|upstream| upstream.transfer = (stored, len))?;
        if end.is_some() {
            return Ok(());
        }
        wire.receive().await?;
    }
}

async fn install(
    wire: &mut Wire,
    workspace: &Workspace,
    path: PathBuf,
    position: (String, u64),
) -> Result<(), Failure> {
    let (engine, origin) = (wire.engine.clone(), Origin::Dump(path.clone()));
    let holds_data =
        workspace.offload(wire, move |engine| read_through(engine, &origin)).await.map_err(unusable)?;
    schedule(&engine, |state| state.resync = Some(Resync::Asked { generation: wire.generation }));
    let answer = wire.keep_alive_until(|engine| match engine.durability().state().resync {
        Some(Resync::Asked { .. }) => None,
        answer => Some(answer),
    });
    answer.await.ok_or(Failure::Superseded)?;

    // Until the coordinator ends the loading state, the role cannot change.
    let loaded = workspace
        .offload(wire, move |engine| replace_data(engine, &Origin::Dump(path), position, holds_data))
        .await;
    if engine.durability().ending().is_none() {
        schedule(&engine, |state| state.resync = None);
        wire.keep_alive_until(|engine| (!engine.status.is_loading()).then_some(())).await;
    }
    loaded.map_err(unusable)
}

/// Makes sure that the snapshot can be read, if there is data to lose. Returns whether there is.
fn read_through(engine: &Engine, origin: &Origin) -> Result<bool, LoadError> {
    let mut loader = Loader::new(engine);
    let holds_data = loader.peek(|ctx| has_data(ctx));
    if holds_data {
        let (mut reading, databases) = (loader.open(origin)?, engine.config().databases);
        while reading.step(|item| check(&item, databases))? {}
    }
    Ok(holds_data)
}

fn replace_data(
    engine: &Engine,
    origin: &Origin,
    (id, offset): (String, u64),
    holds_data: bool,
) -> Result<(), LoadError> {
    let mut loader = Loader::new(engine);
    engine.replication().feed.lock().deactivate(engine);
    engine.replication().upstream.lock().has_diverged = false;
    loader.hold(clear);
    let (mut replay, mut stream_db) = (Replay::new(origin), 0);
    replay.overwrites = true;
    let loaded = loader.load(origin, &mut replay, |item| {
        if let Item::Record(Record::Aux { name, value }) = item
            && *name == STREAM_DB_FIELD.as_bytes()
        {
            stream_db = crate::number::parse_i64(value).unwrap_or(0);
        }
    });
    let config = engine.config();
    match &loaded {
        Ok(_) => {
            let db = usize::try_from(stream_db).ok().filter(|&db| db < config.databases);
            engine.replication().feed.lock().restart(id, offset, db.unwrap_or(0));
            tracing::info!("Loaded {} keys from the primary", replay.keys_loaded);
        }
        // Going on would replace files that are still whole with a part of the data, or with none.
        Err(error) if holds_data && (config.appendonly || !config.save.is_empty()) => {
            engine.durability().end(Err(format!("the primary's snapshot failed halfway: {error}")));
        }
        Err(_) => loader.hold(clear),
    }
    loaded.map(drop)
}

fn check(item: &Item<'_>, databases: usize) -> Result<(), String> {
    match item {
        Item::Record(Record::Key { db, .. }) => check_database(*db, databases),
        _ => Ok(()),
    }
}
