//! A core's loop. The runtime calls [`Worker::turn`] for ever, and [`Worker::background_step`] while there is such work.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use super::coordinator::Coordinator;
use super::follow_ups::run_follow_ups;
use super::journals::Journals;
use super::state::{CoreState, Parts, Turn};
use crate::client::CoreMessage;
use crate::connection::{DiskUser, Io, IoEvent};
use crate::durability::{Handover, HasDurability, LogOrder};
use crate::order::{COORDINATING_CORE, Engine, FollowUp, Poster, Runner};
use crate::replication::{is_settled, tend_feed};
use crate::time::Moment;

/// The log's timers are looked at this often, whatever `hz` is.
const SLEEP_MS_MAX: i64 = 100;

/// How soon work that was set aside is tried again.
pub(super) const RETRY: Duration = Duration::from_millis(1);

/// The thread that does a core's disk operations may share its CPU. Background work that never paused would keep
/// that thread, and so the replies, waiting for the scheduler's next tick.
const PAUSE_FOR_DISK: Duration = Duration::from_micros(100);

/// Turns after which a poster sleeps between tries, since some latch is held for long.
const POSTER_SPINS: u32 = 8;

pub struct Worker {
    engine: Arc<Engine>,
    runner: Runner,
    journals: Journals,
    core: CoreState,
}

impl Worker {
    pub fn new(engine: Arc<Engine>, index: usize, handover: Handover) -> Self {
        let coordinator = (index == COORDINATING_CORE).then(|| Coordinator::new(engine.clone(), handover));
        Self {
            runner: Runner::new(&engine, index),
            journals: Journals::new(index),
            core: CoreState { poster: Poster::new(&engine), coordinator, ..CoreState::default() },
            engine,
        }
    }

    fn with<'a>(&'a mut self, io: &'a mut dyn Io) -> Turn<'a> {
        Turn {
            engine: &self.engine,
            runner: &mut self.runner,
            journals: &mut self.journals,
            core: &mut self.core,
            io,
        }
    }

    /// Sleeps in the poll if there is nothing to do. Returns whether anything had happened.
    pub fn turn(&mut self, io: &mut dyn Io) -> bool {
        self.runner.may_wait = true;
        let mut turn = self.with(io);
        let had_events = turn.poll(turn.sleep_time());
        turn.work();
        had_events
    }

    pub fn has_background_work(&self) -> bool {
        self.core.has_background_work()
    }

    /// One short piece of snapshot, expiry or freeing. Returns whether another may follow before the next turn.
    pub fn background_step(&mut self, io: &mut dyn Io) -> bool {
        self.with(io).background_step();
        !self.journals.log.awaits_disk(&self.engine, &self.runner.config)
    }

    /// Whether another core wants this one to take a turn.
    pub fn is_woken(&self) -> bool {
        self.engine.cores[self.runner.core].messages.is_woken()
    }
}

impl Turn<'_> {
    /// One turn: take input, run what it allows, and queue the output.
    pub(super) fn work(&mut self) {
        self.core.queues.begin_turn();
        self.runner.read_clocks(self.engine);
        self.runner.refresh_config(self.engine);
        let was_woken = self.take_messages();
        self.collect_batch();
        let coordinator_has_news = self.handle_events();
        let has_ticked = self.run_timers();
        run_follow_ups(self.engine, self.runner, self.journals);
        self.resume_connections();
        self.advance_parked_commands();
        self.post_batch();
        if was_woken || coordinator_has_news || has_ticked {
            self.core.coordinator.iter_mut().for_each(|it| it.poll(self.io, &mut self.runner.follow_ups));
        }
        self.journals.log.advance(self.engine, self.runner, self.io);
        self.answer_acknowledgement_waiters();
        self.advance_replication();
        self.send_replies();
        self.engine.wake(std::mem::take(&mut self.runner.to_wake));
    }

    /// Returns whether the core has been woken.
    fn take_messages(&mut self) -> bool {
        let Some(all) = self.messages().take() else { return false };
        self.core.background.snapshot |= self.engine.durability().is_capturing.load(Acquire);
        for message in all {
            match message {
                CoreMessage::Adopt(peer) => self.adopt(*peer),
                CoreMessage::Attend { token, client_id } => self.attend(token, client_id),
                CoreMessage::Feed { token, client_id } => {
                    self.core.links.start_feeding(token, client_id, self.runner.now)
                }
                CoreMessage::CountFailure(command, error) => self.stats().count_late_failure(command, &error),
            }
        }
        if let Some(LogOrder::DropUnlogged) = self.journals.log.take_order(self.engine) {
            self.drop_unlogged_clients();
        }
        let Parts { mut core, shipper, .. } = self.parts();
        shipper.take_begun(&mut core);
        true
    }

    /// Returns whether one was for the coordinator.
    fn handle_events(&mut self) -> bool {
        self.look_ahead();
        let mut was_for_coordinator = false;
        while let Some(event) = self.core.events.pop_front() {
            was_for_coordinator |= matches!(event, IoEvent::Disk(DiskUser::Coordinator, _));
            self.handle(event);
        }
        was_for_coordinator
    }

    fn handle(&mut self, event: IoEvent) {
        if let Some(token) = event.token() {
            if self.core.connections.is_running(token) {
                return self.postpone(event);
            }
            if let Some(outbound) = self.core.connections.outbound(token) {
                return outbound.handle(event, self.io);
            }
        }
        match event {
            IoEvent::Accepted(peer) => self.assign(peer),
            IoEvent::Received(token, received) => {
                self.receive(token, received.bytes());
                received.give_back(self.io);
            }
            IoEvent::InputEnded(token) => self.end_input(token),
            IoEvent::Sent(token, buffer) => self.finish_send(token, buffer),
            IoEvent::Connected(token, _) | IoEvent::Failed(token) | IoEvent::TlsFailed(token, _) => {
                self.close(token)
            }
            IoEvent::Closed(token) => self.core.connections.free(token),
            IoEvent::Disk(DiskUser::Log, completion) => {
                self.journals.log.complete(self.engine, &self.runner.config, *completion)
            }
            IoEvent::Disk(DiskUser::Download, completion) => self.core.links.complete_download(*completion),
            IoEvent::Disk(DiskUser::Replica(client_id), read) => {
                let Parts { mut core, links, .. } = self.parts();
                links.complete_snapshot_read(&mut core, client_id, *read);
            }
            IoEvent::Disk(DiskUser::Coordinator, completion) => {
                self.core.coordinator.as_mut().expect("it made the request").complete(*completion);
            }
        }
    }

    /// Returns whether a tick was due.
    fn run_timers(&mut self) -> bool {
        let now = self.runner.now;
        while let Some(due) = self.core.timeouts.first_entry().filter(|entry| entry.key().0 < now) {
            self.runner.follow_ups.push(FollowUp::TimeOut(due.remove()));
        }
        let period = 1000 / i64::from(self.runner.config.hz);
        // The second bound applies a raised `hz` at once.
        let is_due = !(now + 1..=now + period).contains(&self.core.next_tick);
        if is_due {
            self.core.next_tick = now + period;
            self.sweep_connections();
            self.tend_memory();
            if self.runner.core == COORDINATING_CORE {
                self.sample_rates();
                tend_feed(&mut self.parts().core);
            }
            self.look_for_background_work();
        }
        is_due
    }

    /// Those whose clients wait for a file or for another server.
    #[inline]
    fn advance_parked_commands(&mut self) {
        self.runner.blocking_jobs.drain(..).for_each(|job| self.io.offload(job));
        let Parts { mut core, journals, shipper, .. } = self.parts();
        shipper.advance(&mut core, journals);
    }

    #[inline]
    fn answer_acknowledgement_waiters(&mut self) {
        if self.core.acknowledgement_waiters.is_empty() {
            return;
        }
        let (engine, runner) = (self.engine, &mut *self.runner);
        self.core.acknowledgement_waiters.retain(|waiter| {
            let is_over =
                waiter.acknowledgements().is_some_and(|wanted| is_settled(wanted, engine, &runner.config));
            runner.follow_ups.extend(is_over.then(|| FollowUp::TimeOut(waiter.clone())));
            !is_over && waiter.is_waiting()
        });
        run_follow_ups(engine, runner, self.journals);
    }

    #[inline]
    fn advance_replication(&mut self) {
        let Parts { mut core, journals, links, .. } = self.parts();
        journals.has_fed = false;
        links.advance(&mut core);
    }

    pub(super) fn poll(&mut self, wait: Duration) -> bool {
        let sleeps = !wait.is_zero() && self.messages().begin_sleep();
        self.io.poll(if sleeps { wait } else { Duration::ZERO }, &mut self.core.events);
        self.messages().end_sleep();
        let has_news = !self.core.events.is_empty() || self.messages().is_woken();
        if has_news && self.runner.config.busy_poll_micros > 0 {
            self.core.last_event = self.engine.clock.stamp();
        }
        has_news
    }

    fn sleep_time(&self) -> Duration {
        match self.core.has_background_work() {
            false => self.time_to_next_turn(),
            true if self.journals.log.awaits_disk(self.engine, &self.runner.config) => {
                self.time_to_next_turn().min(PAUSE_FOR_DISK)
            }
            true => Duration::ZERO,
        }
    }

    pub(super) fn time_to_next_turn(&self) -> Duration {
        let (core, config, clock) = (&self.core, &self.runner.config, &self.engine.clock);
        let is_polling =
            config.busy_poll_micros > 0 && clock.micros_since(core.last_event) < config.busy_poll_micros;
        let has_news_for_others = self.journals.has_fed || !self.runner.to_wake.is_empty();
        if !core.events.is_empty()
            || core.queues.next_wake() <= self.runner.now
            || is_polling
            || has_news_for_others
        {
            return Duration::ZERO;
        }
        match core.poster.turns_out() {
            Some(..=POSTER_SPINS) => Duration::ZERO,
            _ if self.journals.log.is_gathering => {
                self.journals.log.group_window_left(clock, config).unwrap_or_default().min(RETRY)
            }
            Some(_) => RETRY,
            None if core.queues.has_set_aside() || !self.runner.follow_ups.is_empty() => RETRY,
            None => {
                let next_timeout =
                    core.timeouts.first_key_value().map_or(Moment::NEVER, |((deadline, _), _)| *deadline);
                let next = core.next_tick.min(next_timeout).min(core.queues.next_wake());
                Duration::from_millis((next - self.runner.now).clamp(1, SLEEP_MS_MAX) as u64)
            }
        }
    }
}
