//! Carries a core's migrations on, from the command that begins one to its ending.

use parking_lot::Mutex;

use super::ending::{Ending, Parking};
use super::target::{Arrivals, Shipment, ship};
use crate::connection::{Core, OutboundTask};
use crate::order::{Engine, Journal};

type Begun = Vec<(Shipment, Ending)>;

/// What commands have begun, by the core that is to send it.
pub struct Shipments(Box<[Mutex<Begun>]>);

impl Shipments {
    pub fn new(cores: usize) -> Self {
        Self((0..cores).map(|_| Mutex::default()).collect())
    }

    pub(super) fn begin(engine: &Engine, core: usize, shipment: Shipment, ending: Ending) {
        engine.feature::<Self>().0[core].lock().push((shipment, ending));
        engine.cores[core].messages.wake();
    }
}

#[derive(Default)]
pub struct Shipper {
    sending: Vec<(OutboundTask<Arrivals>, Ending)>,
    /// Those that wait for the ticket that ends them.
    sent: Vec<(Parking, Arrivals)>,
}

impl Shipper {
    pub fn take_begun(&mut self, core: &mut Core<'_>) {
        let begun = std::mem::take(&mut *core.engine.feature::<Shipments>().0[core.runner.core].lock());
        for (shipment, ending) in begun {
            let task =
                core.open_outbound(&shipment.target.clone(), false, |connection| ship(connection, shipment));
            self.sending.push((task, ending));
        }
    }

    #[inline]
    pub fn advance(&mut self, core: &mut Core<'_>, journal: &mut dyn Journal) {
        for (mut task, ending) in std::mem::take(&mut self.sending) {
            let Some(arrivals) = core.poll_outbound(&mut task) else {
                self.sending.push((task, ending));
                continue;
            };
            core.close_outbound(task.token);
            match ending {
                Ending::Parked(parking) => self.sent.push((parking, arrivals)),
                Ending::InPlace(command) => _ = command.send(arrivals),
            }
        }
        self.sent.retain(|(parking, arrivals)| !parking.end(core.engine, core.runner, journal, arrivals));
        if !self.sent.is_empty() {
            core.queues.wake_at(core.runner.now + 1);
        }
    }
}
