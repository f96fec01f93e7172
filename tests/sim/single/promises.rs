//! The states that the data has been in, and how far back each kind of crash may take it.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::model::State;
use crate::{Broken, Violation};

/// The age at which a write must be durable under `everysec`, on a healthy disk.
const EVERYSEC_MS: i64 = 2000;

/// Positions are indexes into `history`.
pub struct Promises {
    /// The state after each write, in the one order, and after each start.
    pub history: Vec<State>,
    /// The log holds this much after a crash of the process, and after a loss of power.
    written: usize,
    durable: usize,
    /// Acknowledgements that become durable with age, and their times.
    ripening: VecDeque<(i64, usize)>,
    /// What the dump may hold.
    dumps: Vec<usize>,
    pub log_may_exist: bool,
}

/// When an acknowledged write is on the disk.
#[derive(Clone, Copy)]
pub enum Durable {
    Already,
    SoonAfter(i64),
    Sometime,
}

impl Promises {
    pub fn new() -> Self {
        Self {
            history: vec![State::default()],
            written: 0,
            durable: 0,
            ripening: VecDeque::new(),
            dumps: vec![0],
            log_may_exist: false,
        }
    }

    pub fn latest(&self) -> usize {
        self.history.len() - 1
    }

    pub fn log_holds(&mut self, position: usize, durable: Durable) {
        self.written = self.written.max(position);
        match durable {
            Durable::Already => self.durable = self.durable.max(position),
            Durable::SoonAfter(time) => self.ripening.push_back((time, position)),
            Durable::Sometime => {}
        }
    }

    pub fn ripen(&mut self, now: i64, healthy_since: i64) {
        let is_ripe = |(time, _): &mut (i64, usize)| now - healthy_since.max(*time) >= EVERYSEC_MS;
        while let Some((_, position)) = self.ripening.pop_front_if(is_ripe) {
            self.durable = self.durable.max(position);
        }
    }

    /// Nothing will sync what is not yet durable.
    pub fn stop_ripening(&mut self) {
        self.ripening.clear();
    }

    pub fn lose_cache(&mut self) {
        self.written = self.durable;
    }

    /// A new dump must be one instant among those at which its cut may have been made.
    pub fn check_dump(
        &mut self,
        dump: &State,
        cut: RangeInclusive<usize>,
        now: i64,
    ) -> Result<(), Violation> {
        let Some(position) = cut.clone().rfind(|&position| self.history[position].matches(dump, now)) else {
            let expected = &self.history[*cut.end()];
            return Broken::Snapshot
                .because(format!("the dump has\n{dump:?}\nbut the data was\n{expected:?}"));
        };
        self.dumps.push(position);
        Ok(())
    }

    pub fn dump_holds(&mut self, position: usize) -> Result<(), Violation> {
        self.dumps.retain(|&dump| dump >= position);
        if self.dumps.is_empty() {
            Broken::Kept.because("a save was acknowledged but not made")
        } else {
            Ok(())
        }
    }

    /// Checks what a start has loaded, and continues the history from it.
    pub fn check_start(&mut self, loaded: State, appendonly: bool, now: i64) -> Result<(), Violation> {
        let is_loaded = |position: &usize| self.history[*position].matches(&loaded, now);
        let allowed: Vec<usize> = if appendonly && self.log_may_exist {
            (self.written..=self.latest()).collect()
        } else {
            self.dumps.clone()
        };
        if !allowed.iter().any(is_loaded) {
            let (oldest, found) = (allowed[0], (0..=self.latest()).rfind(is_loaded));
            let broken = if found.is_some() { Broken::Kept } else { Broken::Prefix };
            return broken.because(format!(
                "a start loaded the state at {found:?}\n{loaded:?}\nbut was promised at least that at {oldest}\n{:?}",
                self.history[oldest]
            ));
        }
        self.log_may_exist |= appendonly;
        self.history.push(loaded);
        Ok(())
    }
}
