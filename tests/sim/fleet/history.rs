//! The states that one node's data has been in, over all its lives, and how far back a crash may take it.
//!
//! A position is an index into the history. What is promised follows from the settings, as an operator reads them,
//! and not from what the server believes about its log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use holdfast::internals::config::AppendFsync;
use holdfast::internals::order::{Engine, Shard, Witness};
use holdfast::internals::time::Moment;
use parking_lot::{Mutex, MutexGuard};

use super::image::{self, Image, KEY_BYTES};
use crate::{Broken, Violation};

/// Under `everysec` no write is taken while one this much older is not durable: two seconds, and a few ticks.
const EVERYSEC_MS_MAX: i64 = 2500;

#[derive(Default)]
struct State {
    /// The parts that have changed, by shard. The functions come after the last shard.
    changes: Vec<(usize, Arc<Image>)>,
    /// It has every part, and may have another number of them than the states before.
    is_whole: bool,
    /// It is halfway through a load, and must never be recovered.
    is_partial: bool,
    /// A command that was refused, or found nothing to do, promises nothing.
    is_news: bool,
}

/// A client's write, and the terms under which it ran.
#[derive(Clone, Copy)]
pub struct Write {
    position: usize,
    at: Moment,
    /// `None` if the log promised nothing.
    policy: Option<AppendFsync>,
    terms: u32,
    pub is_on_writable_replica: bool,
}

#[derive(Default)]
pub struct History {
    states: Vec<State>,
    /// The positions of this life's posted batches, by number.
    posts: BTreeMap<u64, usize>,
    /// The ticket that is being run or posted, if it may write.
    pub latest_write: Option<Write>,
    /// The present state.
    parts: Vec<Arc<Image>>,
    /// The log's policy, or `None` while it is off, and how often that has changed.
    policy: Option<AppendFsync>,
    terms: u32,
    /// The log was switched on while the server ran, and has yet to be reported as on.
    is_switching_on: bool,
    /// The log holds this much after a crash of the process, and after a loss of power.
    written: usize,
    durable: usize,
    /// Acknowledged under `everysec`, and not yet known to be durable.
    ripening: VecDeque<Write>,
}

#[derive(Default)]
pub struct Recorder(Mutex<History>);

impl Recorder {
    pub fn history(&self) -> MutexGuard<'_, History> {
        self.0.lock()
    }
}

impl Witness for Recorder {
    fn took_ticket(&self, engine: &Engine, may_write: bool, post: Option<u64>) {
        let mut history = self.history();
        history.follow_settings(engine);
        let position = history.states.len();
        let policy =
            history.policy.filter(|&policy| policy == AppendFsync::Always || !history.is_switching_on);
        history.latest_write = may_write.then(|| Write {
            position,
            at: engine.clock.moment(),
            policy,
            terms: history.terms,
            is_on_writable_replica: engine.status.is_replica() && !engine.config().replica_read_only,
        });
        if may_write {
            history.states.push(State { is_partial: engine.status.is_loading(), ..State::default() });
            history.posts.extend(post.map(|number| (number, position)));
        }
    }

    fn wrote(&self, engine: &Engine, shard: &Shard, post: Option<u64>) {
        let (mut history, now) = (self.history(), engine.clock.unix_millis());
        let position = post.map_or(history.states.len() - 1, |number| history.posts[&number]);
        history.latest_write = None;
        history.change(position, shard.index, Image::of_shard(shard), now);
        if post.is_none() && shard.index == 0 {
            history.change(position, engine.shard_count(), Image::of_functions(engine), now);
        }
    }

    fn counted_memory(&self) -> usize {
        self.history().parts.iter().map(|image| image.keys).sum::<usize>() * KEY_BYTES
    }
}

impl History {
    pub fn new() -> Self {
        Self { states: vec![State { is_whole: true, ..State::default() }], ..Self::default() }
    }

    fn policy_of(engine: &Engine) -> Option<AppendFsync> {
        let config = engine.config();
        config.appendonly.then_some(config.appendfsync)
    }

    fn follow_settings(&mut self, engine: &Engine) {
        let policy = Self::policy_of(engine);
        if policy != self.policy {
            self.is_switching_on |= self.policy.is_none();
            (self.policy, self.terms) = (policy, self.terms + 1);
            self.ripening.clear();
        }
        self.is_switching_on &= !engine.status.log.is_on();
    }

    fn change(&mut self, position: usize, part: usize, image: Image, now: i64) {
        let before = std::mem::replace(&mut self.parts[part], image.into());
        self.states[position].is_news |= before.fingerprint(now) != self.parts[part].fingerprint(now);
        self.states[position].changes.push((part, self.parts[part].clone()));
    }

    /// Adds the present state, as after a load.
    pub fn add_whole(&mut self, engine: &Engine) {
        self.parts = Image::of_server(engine).into_iter().map(Arc::new).collect();
        self.states.push(State {
            changes: self.parts.iter().cloned().enumerate().collect(),
            is_whole: true,
            ..State::default()
        });
    }

    pub fn acknowledge(&mut self, write: Write, engine: &Engine) {
        self.follow_settings(engine);
        let Some(policy) =
            write.policy.filter(|_| write.terms == self.terms && self.states[write.position].is_news)
        else {
            return;
        };
        self.written = self.written.max(write.position);
        match policy {
            AppendFsync::Always => self.durable = self.durable.max(write.position),
            AppendFsync::Everysec => self.ripening.push_back(write),
            AppendFsync::No => {}
        }
        // Its age counts from when it could be acknowledged.
        self.ripening.back_mut().into_iter().for_each(|last| last.at = engine.clock.moment());
        while let Some(ripe) = self.ripening.pop_front_if(|old| write.at - old.at > EVERYSEC_MS_MAX) {
            self.durable = self.durable.max(ripe.position);
        }
    }

    pub fn end_life(&mut self, loses_cache: bool) {
        self.posts.clear();
        self.ripening.clear();
        if loses_cache {
            self.written = self.durable;
        }
    }

    /// Checks what a start has loaded, and continues the history from it.
    pub fn begin_life(&mut self, engine: &Engine, horizon: i64) -> Result<(), Violation> {
        (self.policy, self.terms, self.is_switching_on) = (Self::policy_of(engine), self.terms + 1, false);
        let promised = if self.policy.is_some() { self.written } else { 0 };
        let loaded = Image::of_server(engine);
        let (wanted, mut found) = (image::fingerprint(&loaded, horizon), None);
        self.visit(|position, parts| {
            if image::fingerprint(parts.iter().copied(), horizon) == wanted {
                found = Some(position);
            }
        });
        if found.is_some_and(|position| position >= promised) {
            self.add_whole(engine);
            return Ok(());
        }
        let broken = if found.is_some() { Broken::Kept } else { Broken::Prefix };
        let differences = self.nearest_differences(&loaded, promised, horizon);
        broken.because(format!(
            "a start loaded the state at {found:?}, but was promised that at {promised}{differences}"
        ))
    }

    fn visit<'a>(&'a self, mut visit: impl FnMut(usize, &[&'a Image])) {
        let mut parts = Vec::new();
        for (position, state) in self.states.iter().enumerate() {
            if state.is_whole {
                parts = state.changes.iter().map(|(_, image)| &**image).collect();
            }
            state.changes.iter().for_each(|(part, image)| parts[*part] = image);
            if !state.is_partial {
                visit(position, &parts);
            }
        }
    }

    fn nearest_differences(&self, loaded: &[Image], promised: usize, horizon: i64) -> String {
        let mut all = Vec::new();
        self.visit(|position, parts| {
            if position >= promised && *crate::IS_TRACING {
                let parts: Vec<_> = parts.iter().copied().cloned().collect();
                all.push(format!(
                    "; against that at {position}:{}",
                    image::differences(loaded, &parts, horizon)
                ));
            }
        });
        all.into_iter().rev().min_by_key(|text| text.lines().count()).unwrap_or_default()
    }
}
