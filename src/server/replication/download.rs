//! A replica's full sync. The old data goes only once the new has all arrived and has been read through, and
//! the files keep it until they can hold all the new.

use std::path::Path;
use std::time::Duration;

use super::wire::{Failure, Wire};
use crate::command::replay::{self, Replay};
use crate::engine::replication::LinkState;
use crate::engine::saving::Resync;
use crate::persist::rdb::Record;
use crate::persist::snapshot::STREAM_DB_FIELD;
use crate::persist::{Disk, FileId, Item, LoadError, OpenMode, Origin, block_on, scratch};
use crate::server::load::Loader;

/// A snapshot of unknown length ends with this many bytes, which the primary names first.
const MARK_BYTES: usize = 40;
/// Items loaded between looks at the clock.
const KEEPALIVE_ITEMS: u64 = 64;
const POLL: Duration = Duration::from_millis(1);

pub fn sync(wire: &mut Wire<'_>, id: &str, offset: u64) -> Result<(), Failure> {
    let (engine, config) = (wire.engine, wire.engine.config());
    wire.update(|upstream| upstream.transfer = (0, None))?;
    wire.enter(LinkState::Syncing)?;
    let disk = Disk::Blocking(engine.files.clone());
    let path = scratch::path(&*engine.files, &config.dir, &engine.run_id, "in").map_err(unstorable)?;
    let file = block_on(disk.open(&path, OpenMode::Create), || {}).map_err(unstorable)?;
    let received = receive(wire, &disk, file);
    block_on(disk.close(file), || {});
    let outcome = received.and_then(|()| install(wire, &path, id, offset));
    block_on(disk.remove(&path), || {});
    outcome
}

fn unstorable(error: std::io::Error) -> Failure {
    Failure::Data(format!("cannot store its snapshot: {error}"))
}

fn receive(wire: &mut Wire<'_>, disk: &Disk, file: FileId) -> Result<(), Failure> {
    let header = wire.line()?;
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
        block_on(disk.write_all(file, stored, piece), || {}).map_err(unstorable)?;
        stored += count as u64;
        let now = wire.engine.clock.moment();
        wire.update(|upstream| (upstream.transfer, upstream.heard_at) = ((stored, len), now))?;
        if end.is_some() {
            return Ok(());
        }
        wire.receive()?;
    }
}

fn install(wire: &mut Wire<'_>, path: &Path, id: &str, offset: u64) -> Result<(), Failure> {
    let (engine, origin) = (wire.engine, Origin::Dump(path.into()));
    let unreadable = |error: LoadError| Failure::Data(format!("its snapshot is unusable: {error}"));
    let mut loader = Loader::new(engine);
    // With nothing to lose, the load itself is check enough.
    let has_data = loader.peek(|ctx| replay::has_data(ctx));
    if has_data {
        let mut reading = loader.open(&origin).map_err(unreadable)?;
        let databases = engine.config().databases;
        while reading.step(|item| check(&item, databases)).map_err(unreadable)? {
            wire.keep_alive();
        }
    }
    engine.schedule(|state| state.resync = Some(Resync::Asked { generation: wire.generation }));
    while engine.saving.state().resync.ok_or(Failure::Superseded)? != Resync::Granted {
        wire.keep_alive();
        std::thread::sleep(POLL);
    }

    // Until the coordinator ends the loading state, the role cannot change.
    engine.replication.feed.lock().deactivate(engine);
    loader.hold(replay::clear);
    let (mut replay, mut stream_db, mut items) = (Replay::new(&origin), 0, 0);
    replay.overwrites = true;
    let loaded = loader.load(&origin, &mut replay, |item| {
        items += 1;
        if items % KEEPALIVE_ITEMS == 0 {
            wire.keep_alive();
        }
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
            engine.replication.feed.lock().restart(id.into(), offset, db.unwrap_or(0));
            tracing::info!("Loaded {} keys from the primary", replay.keys_loaded);
        }
        // Going on would replace files that are still whole with a part of the data, or with none.
        Err(error) if has_data && (config.appendonly || !config.save.is_empty()) => {
            engine.saving.end(Err(format!("the primary's snapshot failed halfway: {error}")));
            return loaded.map(drop).map_err(unreadable);
        }
        Err(_) => loader.hold(replay::clear),
    }
    engine.schedule(|state| state.resync = None);
    while engine.saving.is_loading() {
        wire.keep_alive();
        std::thread::sleep(POLL);
    }
    loaded.map(drop).map_err(unreadable)
}

fn check(item: &Item<'_>, databases: usize) -> Result<(), String> {
    match item {
        Item::Record(Record::Key { db, .. }) => replay::check_database(*db, databases),
        _ => Ok(()),
    }
}
