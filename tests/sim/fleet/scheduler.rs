//! A run: random steps among faults, and then a calm in which everything must come right.

use super::Outcome;
use super::world::{CLIENTS, World};
use crate::{Violation, trace};

#[derive(Clone, Copy)]
enum Step {
    Turn,
    Background,
    Disk,
    Job,
    Network,
    Burst,
    /// All goes as far as it can, in no time.
    Settle,
    Moment,
    Pause,
    Crash,
    Start,
    DiskFault,
    /// One operation soon fails, whichever job it belongs to.
    DiskError,
    Cut,
    Partition,
    ClockJump,
    ClientLeaves,
    UnknownWrite,
}

impl World {
    pub fn run(mut self) -> Result<Outcome, Violation> {
        let steps = self.choose_steps();
        (0..self.nodes.len()).try_for_each(|node| self.start(node))?;
        // Otherwise most faults would meet servers that are still opening their logs.
        (0..self.random.u8(..3)).try_for_each(|_| self.tick())?;
        for _ in 0..self.random.usize(..4000) {
            let step = steps[self.random.usize(..steps.len())];
            self.step(step)?;
        }
        self.check_recovery_from_faults()?;
        self.check_unknown_write_in_a_file()?;
        let errors = self.nodes.iter().map(|node| node.disk.storage().errors).sum();
        self.outcome.count("disk errors", errors);
        Ok(self.outcome)
    }

    /// Any part of the system may be far slower than the others, and each kind of fault is absent from some runs.
    fn choose_steps(&mut self) -> Vec<Step> {
        let mut weight = |most: usize, percent: u8| {
            if self.random.u8(..100) < percent { self.random.usize(1 + most / 5..=most) } else { 0 }
        };
        let weights = [
            (Step::Turn, weight(800, 100)),
            (Step::Background, weight(150, 100)),
            (Step::Disk, weight(400, 100)),
            (Step::Job, weight(50, 100)),
            (Step::Network, weight(900, 100)),
            (Step::Burst, weight(300, 100)),
            (Step::Settle, weight(100, 75)),
            (Step::Moment, weight(60, 90)),
            (Step::Pause, weight(12, 90)),
            (Step::Crash, weight(10, 90)),
            (Step::Start, weight(150, 100)),
            (Step::DiskFault, weight(10, 40)),
            (Step::DiskError, weight(15, 40)),
            (Step::Cut, weight(6, 40)),
            (Step::Partition, weight(4, 30)),
            (Step::ClockJump, weight(4, 25)),
            (Step::ClientLeaves, weight(6, 40)),
            (Step::UnknownWrite, weight(4, 20)),
        ];
        weights.into_iter().flat_map(|(step, weight)| vec![step; weight]).collect()
    }

    fn step(&mut self, step: Step) -> Result<(), Violation> {
        let random = &mut self.random;
        let (node, core, client) =
            (random.usize(..self.nodes.len()), random.usize(..6), random.usize(..CLIENTS));
        let is_up = self.nodes[node].process.is_some();
        match step {
            Step::Turn => _ = self.run_core(node, core, false)?,
            Step::Background => _ = self.run_core(node, core, true)?,
            Step::Disk => _ = self.complete_disk_op(node),
            Step::Job => _ = self.nodes[node].run_job(),
            Step::Network => {
                let mut sockets = self.network.sockets();
                random.shuffle(&mut sockets);
                for socket in sockets.into_iter().take(3) {
                    self.advance_socket(socket, true)?;
                }
            }
            Step::Burst if self.clients[client].is_idle() => self.send_burst(client, node),
            Step::Settle => self.settle()?,
            Step::Moment => self.pass_time(1),
            Step::Pause => (0..random.usize(1..[3, 15][client / 3])).try_for_each(|_| self.tick())?,
            Step::Crash if is_up => {
                self.crash(node, core % 2 == 0)?;
                if self.random.u8(..4) == 0 {
                    self.choose_settings(node);
                }
            }
            Step::Start if !is_up => self.start(node)?,
            Step::DiskFault => self.nodes[node].disk.storage().change_fault(random),
            Step::DiskError => {
                let mut storage = self.nodes[node].disk.storage();
                storage.fails_at = Some(storage.operations + random.u64(1..40));
            }
            Step::Cut => {
                let cut = random.choice(self.network.sockets()).map(|socket| self.network.cut(socket));
                cut.into_iter().flatten().try_for_each(|delivery| self.deliver(delivery))?;
            }
            Step::Partition => {
                self.network.isolated = self.network.isolated.xor(Some(node));
                trace!("the isolated node is now {:?}", self.network.isolated);
                self.outcome.count("partitions", self.network.isolated.is_some().into());
            }
            Step::ClockJump => {
                let millis = [-3_600_000, -2000, -50, 50, 2000, 3_600_000][core];
                trace!("the clock of node {node} steps by {millis} ms");
                self.step_clock(node, millis);
                self.outcome.count("clock steps", 1);
            }
            Step::ClientLeaves => self.disconnect(client),
            Step::UnknownWrite => self.send_unknown_write(node),
            Step::Burst | Step::Crash | Step::Start => {}
        }
        Ok(())
    }

    /// Clients mostly stay where they are, as long as that is a primary.
    fn send_burst(&mut self, client: usize, other: usize) {
        let is_primary =
            |node: &usize| self.nodes[*node].engine().is_some_and(|engine| !engine.status.is_replica());
        let present = self.clients[client].connection.map(|(_, node)| node);
        let primary = present.into_iter().chain([other]).chain(0..self.nodes.len()).find(is_primary);
        let burst = self.workload.burst(self.nodes[primary.unwrap_or(other)].clock().unix_millis());
        let strays = self.random.u8(..if burst.len() == 1 { 2 } else { 12 }) == 0;
        self.send(client, primary.filter(|_| !strays).unwrap_or(other), burst);
    }
}
